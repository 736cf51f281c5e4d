"""The keys of a sweep's tables, and the values that each may take."""
