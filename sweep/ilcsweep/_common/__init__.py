"""Errors, limits and facts about this computer, which every layer uses."""
