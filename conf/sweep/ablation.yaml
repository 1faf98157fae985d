# @package _global_
# The parts of HAS, as named variants. The grid has no axis.
solvers: [has, ga_only, pso_only, no_guided_mutation]
variants:
  ga_only: {solver: has, pso_iterations: 0}
  pso_only: {solver: has, ga_iterations: 0}
  no_guided_mutation: {solver: has, guided_mutation: false}
sweep: {}
