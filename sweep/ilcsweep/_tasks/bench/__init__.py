"""`ilcsweep bench`: the z-domain test against the eigenvalue test, as N grows."""
