"""Planning a sweep, and running its tiles."""
