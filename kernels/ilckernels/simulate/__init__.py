"""Direct iteration of F, and its fixed point."""
