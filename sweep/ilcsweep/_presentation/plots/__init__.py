"""Pictures of maps and of single points."""
