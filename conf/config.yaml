defaults:
  - scenario: random
  - search: paper
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

device: auto      # auto (CUDA if present), cpu, cuda, cuda:1
compile: auto     # auto (when it pays and works), true, false
seed: 0
drops: 64         # Monte Carlo drops at each point
batch_size: auto  # drops solved at once
workers: auto     # CPU workers; auto is one for each core that the job may use. It changes no result
solvers: [has, hgp, cmt, cm, structured]  # also random, greedy, pso, de, woa, gwo, and your own as module.function
lower_bound: true # report a lower bound on each drop's cost, from the search of structured
bound_effort: normal  # normal, or high for a slower, tighter bound
recompute: []     # solvers whose stored batches are set aside, and computed again
figures: true     # false leaves them out, as for a run that only labels drops
trained_on: []    # the runs' folders, or the seeds, whose drops trained a solver; the run warns if it has them too
output_dir: outputs/${sweep_name:}/${now:%Y-%m-%d_%H-%M-%S.%f}

hydra:
  # The run makes its own folder, and only once the settings have passed their checks.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  callbacks:
    announce:
      _target_: hasgpu.study.launch.Announce
  job:
    name: hasgpu
    chdir: false
  help:
    app_name: python -m hasgpu.run
