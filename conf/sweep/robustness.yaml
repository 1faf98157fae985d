# The cost against the error in the gains that solvers see, with and without a margin. Both are in dB.
scenario.gain_error_db: [0, 0.1, 0.3, 1, 2, 3]
search.margin_db: [0, 3]
