# The paper's orthogonal access against NOMA, over density
scenario.devices: [5, 10, 15, 20, 25, 30, 35]
scenario.access: [orthogonal, noma]
