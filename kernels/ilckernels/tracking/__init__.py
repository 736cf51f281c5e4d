"""The trials as a machine runs them: the error that is left, and the input that it takes."""
