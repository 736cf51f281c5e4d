"""The Zarr store: its layout, its record of finished tiles, and who may write to it."""
