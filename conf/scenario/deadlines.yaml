# The devices' energy alone, under deadlines, with every CPU allocated. docs/problems.md has its equations.
defaults:
  - random
  - _self_

tasks: 1
server_cpu: allocated
device_cpu: allocated
penalty_per_s: 1000.0
macro_joule_per_cycle: 0.0
small_cell_joule_per_cycle: 0.0
backhaul_power_w: 0.0

# Our choice of numbers, at which the servers are full and the deadlines can be met.
small_cells: 4
radius_m: 200.0
small_cell_cpu_hz: [5.0e+9, 2.0e+10]
device_cpu_hz: [5.0e+8, 1.5e+9]
switched_capacitance: 1.0e-27
cycles_per_bit: [100.0, 600.0]
deadline_s: [1.0, 2.0]
