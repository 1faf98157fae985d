# What each freedom saves: allocated servers, and frequency scaling at the devices
scenario.server_cpu: [proportional, allocated]
scenario.device_cpu: [proportional, allocated]
