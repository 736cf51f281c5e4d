"""A learning law as a stand-alone function, in the languages that machines run."""
