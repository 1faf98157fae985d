# Massive MIMO at the macro cell
scenario.macro_antennas: [1, 4, 8, 16, 64]
