"""From tables and axes to batches: what depends on which axis, what is shared, and its cost."""
