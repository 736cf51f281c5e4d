"""Pictures, pages, words, data files and generated code."""
