# Each comment gives the paper's symbol and the source of the value. All are pure numbers.
population: 64           # Z; paper, Table I
ga_iterations: 500       # T1; not stated
pso_iterations: 500      # T2; not stated
macro_band_share: null   # lambda; null searches it, a number pins it for every solver
theta: 1.0e-20           # theta, the floor of each searched variable in its own unit; paper, eq. 16
effort: normal           # normal or high; for the structured solver
gap: 0.01                # structured and the bound stop once they have proven this gap; 1 asks for no proof
time_limit_s: null       # s, for each drop of those two, compiling left out; null lets them spend their work
exact_zeros: true        # structured and the flat problem may send or forward exactly nothing; false holds them to theta
margin_db: 0.0           # dB; any solver plans as if every gain were this much lower

# Algorithm 1
tournament_size: 2       # paper, proof of Proposition 1
crossover_unfit: 0.8     # n1, eq. 19; paper, section VI
crossover_fit: 0.8       # n2, eq. 19; paper, section VI
mutation_fit: 0.3        # n3, eq. 20; paper, section VI
mutation_unfit: 0.3      # n4, eq. 20; paper, section VI
guided_rate_low: 0.6     # n5, eq. 28, when diversity is low; paper, section VI
guided_rate_middle: 0.03 # n6, eq. 28; paper, section VI
guided_rate_high: 1.0e-5 # n7, eq. 28, when diversity is high; paper, section VI
diversity_low: 0.01      # y1, eq. 28; paper, section VI
diversity_high: 0.25     # y2, eq. 28; paper, section VI
mutate_each_gene: false  # true draws (c1, c2) of eq. 21-25 for each gene; the paper prints one pair

# Algorithm 2
inertia_max: 0.9         # kappa max, eq. 34; paper, section VI
inertia_min: 0.4         # kappa min, eq. 34; paper, section VI
self_learning: 2.0       # w1, eq. 29-33; paper, section VI
social_learning: 2.0     # w2, eq. 29-33; paper, section VI
best_momentum: 0.5       # w3, eq. 40-49; not stated
initial_beta: 1.0        # beta, eq. 40-49, as a share of each gene's range; not stated
success_threshold: 15    # u1, eq. 50; paper, section VI
failure_threshold: 5     # u2, eq. 50; paper, section VI

# The parts of HAS. Turn one off to give has the rule of hgp, which has all five off.
adaptive_crossover: true    # eq. 19
adaptive_mutation: true     # eq. 20
guided_mutation: true       # eq. 26-28
adaptive_inertia: true      # eq. 34
best_particle_search: true  # eq. 40-50

# Baselines
hgp_crossover: 0.8       # pc; not stated
hgp_mutation: 0.1        # pm; not stated
cm_band_shares: [0.25, 0.5, 0.75, 1.0]  # lambda of each cm curve; the text names 0.75 alone

# The flat problem, for the stock baselines and black-box solvers. None of this is in the paper.
evaluations: auto        # in each drop; auto is as many as has makes
encoding: strongest      # a device picks among the macro cell and its strongest small cells; index: among all stations
strongest: 4             # how many small cells those are

# The stock baselines. Each one's file in hasgpu/search/stock has its source.
greedy_band_shares: [0.01, 0.05, 0.15, 0.3, 0.6]  # the lambdas that greedy tries
pso_first_inertia: 0.9   # w, which falls linearly
pso_last_inertia: 0.4
pso_cognitive: 2.0       # c1
pso_social: 2.0          # c2
pso_max_velocity: 0.2    # Vmax, as a share of a variable's range
de_weight: 0.5           # F
de_crossover: 0.9        # CR
woa_first_a: 2.0         # a, which falls linearly to 0
woa_spiral_shape: 1.0    # b
woa_spiral_chance: 0.5   # that a whale takes the spiral
gwo_first_a: 2.0         # a, which falls linearly to 0
