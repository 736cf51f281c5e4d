"""sigma, the largest eigenvalue of F^H F."""
