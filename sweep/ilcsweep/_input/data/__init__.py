"""Measured data: from files as people save them to columns of numbers."""
