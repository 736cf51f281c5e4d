"""Numba kernels, vectorised across grid points. They release the GIL and start no threads."""
