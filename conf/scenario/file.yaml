# Every drop is the scenario in one JSON file, searched with another random stream.
kind: file
path: ???             # a hasgpu-scenario file
latency_weight: null  # null is the file's; else as in random drops
offloading: null      # likewise
server_cpu: null      # likewise
device_cpu: null      # likewise
power: null           # likewise
fading: none          # as in random drops; each drop then has its own
gain_error_db: 0.0    # likewise
