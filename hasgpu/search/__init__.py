"""The solvers and the lower bound: tensors in, tensors out."""
