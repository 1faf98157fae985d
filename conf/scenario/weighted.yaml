# Weighted energy and delay, with whole tasks and allocated servers. docs/problems.md has its equations.
defaults:
  - random
  - _self_

tasks: 1
offloading: whole
server_cpu: allocated
access: dedicated
power: fixed
latency_weight: [0.5, 2.0]
penalty_per_s: 0.0
macro_joule_per_cycle: 0.0
small_cell_joule_per_cycle: 0.0
backhaul_power_w: 0.0

# Our choice of numbers, at which some devices gain by offloading and some do not.
small_cells: 4
radius_m: 200.0
small_cell_cpu_hz: [5.0e+9, 2.0e+10]
device_cpu_hz: [5.0e+8, 1.5e+9]
switched_capacitance: 1.0e-27
cycles_per_bit: [100.0, 600.0]
