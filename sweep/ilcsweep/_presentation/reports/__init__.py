"""What the commands say in words."""
