"""What users ask of a problem or of its maps: to check a point, to tune, to time the methods."""
