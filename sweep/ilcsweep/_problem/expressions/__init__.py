"""Numbers that depend on the axes of a sweep."""
