# Fig. 6-8
scenario.max_power_dbm: [3, 7, 11, 15, 19, 23]
