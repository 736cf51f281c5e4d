"""rho, the spectral radius of F."""
