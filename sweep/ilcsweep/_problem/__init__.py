"""A problem as a value, the one way to evaluate it, and the one way to judge the results."""
