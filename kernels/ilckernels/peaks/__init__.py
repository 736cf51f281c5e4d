"""The z-domain test: peaks of abs(F_p) round the unit circle, and integrals over it."""
