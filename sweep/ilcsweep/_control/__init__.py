"""The control theory: systems, feedback, laws and filters. Arrays go in, and operators come out."""
