#!/usr/bin/env bash
# One study on two nodes of four GPUs. From the checkout, after `make test`:
#   sbatch experiments/multinode.sbatch +sweep=density drops=10000
#SBATCH --job-name=hasgpu
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)

# A requeued job keeps its id, so it finds its folder and resumes.
srun .venv/bin/torchrun --nnodes="$SLURM_NNODES" --nproc-per-node=gpu \
    --rdzv-backend=c10d --rdzv-id="$SLURM_JOB_ID" --rdzv-endpoint="$first_node:29400" \
    -m hasgpu.run device=cuda "output_dir=outputs/slurm/$SLURM_JOB_ID" "$@"
