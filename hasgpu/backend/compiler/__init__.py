"""The part of the compiler that both targets share: from a torch function to a program, and that as C expressions.

backend/cpu prints a program as C++, and backend/cuda as CUDA. Both do the same operations in the same order.
"""
