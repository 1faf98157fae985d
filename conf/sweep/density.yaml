# Fig. 3-5
scenario.devices: [5, 10, 15, 20, 25, 30, 35]
