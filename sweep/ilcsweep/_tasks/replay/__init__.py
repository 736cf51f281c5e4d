"""Logged trials beside their prediction, and the causes of any difference."""
