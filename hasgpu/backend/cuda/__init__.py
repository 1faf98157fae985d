"""Runs steps on a GPU: compiled by Inductor, replayed as CUDA graphs, and checked against the CPU."""
