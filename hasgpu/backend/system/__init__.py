"""The machine: its hardware and cores, the cache, locks and child processes."""
