"""`ilcsweep boundary`: the curves on which a test stops passing."""
