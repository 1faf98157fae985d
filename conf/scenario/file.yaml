# Every drop is the scenario in one JSON file, searched with another random stream.
kind: file
path: ???  # a hasgpu-scenario/1 or /2 file
