"""What a record says of a plant: its noise, its delay, its response and a model. No files."""
