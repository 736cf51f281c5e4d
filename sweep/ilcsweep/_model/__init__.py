"""The control theory: plants, feedback, laws and filters, as operators at some grid points."""
