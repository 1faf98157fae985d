"""The first level of the proof: the least cost of one device in given conditions."""
