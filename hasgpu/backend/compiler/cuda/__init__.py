"""Compiles a program for a GPU: schedule it as phases, print those as CUDA, and build that with NVRTC.

A block of threads runs all the iterations of one drop. Each thread takes some of its rows and lanes.
"""
