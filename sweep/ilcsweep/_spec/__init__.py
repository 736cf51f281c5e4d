"""From a sweep file, or Python objects, to checked tables."""
