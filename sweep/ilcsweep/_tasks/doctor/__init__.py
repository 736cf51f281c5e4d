"""`ilcsweep doctor`: what is installed, whether it computes rightly, and how fast a GPU is."""
