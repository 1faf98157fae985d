# python -m hasgpu.run -m hydra/launcher=slurm hydra.launcher.partition=gpu +sweep=density seed=0,1,2
# Needs the slurm extra. A job that is pre-empted or runs out of time is requeued, and resumes in its folder.
defaults:
  - submitit_slurm

timeout_min: 240
gpus_per_node: 1  # so device=auto means cuda here: a job that cannot use its GPU fails
cpus_per_task: 4
mem_gb: 32
max_num_timeout: 20
