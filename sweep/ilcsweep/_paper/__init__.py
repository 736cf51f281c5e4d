"""`ilcsweep paper`: S. R. Koscielniak, "Foundations of Iterative Learning Control", redone."""
