"""Who computes which batch, and when."""
