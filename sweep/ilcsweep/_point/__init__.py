"""One operating point, looked at closely."""
