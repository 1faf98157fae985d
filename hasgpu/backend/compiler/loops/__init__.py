"""Compiles plain Python loops with Numba, for work that branches too much for tensors."""
