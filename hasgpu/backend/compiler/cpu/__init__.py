"""Compiles a program for the CPU: schedule it as loops, print those as C++, and build that.

One call runs all the iterations of one drop, so its population stays in the core's cache.
"""
