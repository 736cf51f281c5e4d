"""Maps in a browser: one page to send, and the explorer."""
