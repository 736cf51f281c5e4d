"""Compiling for the CPU, with a grid point in each SIMD lane. No control theory."""
