"""The second level of the proof: the least value of one station at given multipliers."""
