"""Kernels that are written once, for one grid point, and compiled for the CPU or for CUDA.

Such a *program* is a Python function that runs once, at compile time, on stand-ins for numbers.
Arithmetic on them writes code, while Python's own loops and lists leave straight-line code.
"""
