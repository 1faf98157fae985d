# Random drops. Each comment gives the paper's symbol, the unit, and the source of the value.
# A pair [low, high] is drawn uniformly, and one number may stand in its place.
kind: random

devices: 35                    # U, rho^UE; paper, Fig. 6-8
small_cells: 35                # S bar, rho^SBS; paper, Fig. 3-8
tasks: 3                       # K, for each device; not stated
radius_m: 500.0                # m, of the disc around the macro cell; not stated
max_power_dbm: 23.0            # p hat, dBm; paper, Fig. 3-5

macro_antennas: 1              # M, with zero forcing; the paper has 1
small_cell_antennas: 1         # likewise
access: orthogonal             # the paper's; or with one antenna noma, or dedicated: W / U for each device

latency_weight: 0.0            # w, J for each second of a device's latency, or a pair; the paper has 0
offloading: partial            # the paper's, or whole: no task is split (C8)
server_cpu: proportional       # the paper's eq. 9 and 10, or allocated: the speeds are variables (C10)
device_cpu: proportional       # the paper's eq. 6, or allocated: frequency scaling (C9)
power: controlled              # the paper's, or fixed: a device that sends has its maximum (C3)

bandwidth_hz: 2.0e+7           # W, Hz; paper, Table I
noise_w: 1.0e-14               # sigma^2, W; paper, Table I (1e-11 mW)
backhaul_bps: 1.0e+9           # r0, bit/s; paper, Table I
backhaul_power_w: 1.0e-3       # epsilon tilde, W; paper, Table I

macro_cpu_hz: 2.0e+10          # F^BS_0, cycle/s, or a pair; paper, Table I
small_cell_cpu_hz: 2.0e+10     # F^BS_j, cycle/s, or a pair; paper, Table I
device_cpu_hz: 1.0e+9          # F^UE, cycle/s, or a pair; paper, Table I
macro_joule_per_cycle: 1.0e-9       # epsilon hat_0, J, or a pair; paper, section VI (1 W/GHz)
small_cell_joule_per_cycle: 1.0e-9  # epsilon hat_j, J, or a pair; paper, section VI (1 W/GHz)
switched_capacitance: 1.0e-25  # epsilon bar, J s^2/cycle^3; paper, section VI

deadline_s: [5.0, 10.0]        # T^max, s; paper, Table I
penalty_per_s: 10.0            # alpha, J for each second late; paper, section VI
task_kilobytes: [200.0, 500.0] # d, KB of 8000 bits; paper, Table I
cycles_per_bit: [50.0, 100.0]  # c, cycle/bit; paper, Table I

macro_loss_at_1km_db: 128.1           # dB; paper, Table I
macro_loss_per_decade_db: 37.6        # dB; paper, Table I
small_cell_loss_at_1km_db: 140.7      # dB; paper, Table I
small_cell_loss_per_decade_db: 36.7   # dB; paper, Table I
shadowing_db: 8.0              # standard deviation, dB; paper, Table I
fading: none                   # the paper has none; rayleigh multiplies each gain by an exponential number of mean 1
gain_error_db: 0.0             # dB, the deviation of the error with which a run's solvers see each gain; the paper has 0
macro_min_distance_m: 35.0     # m; not stated
small_cell_min_distance_m: 10.0  # m; not stated
