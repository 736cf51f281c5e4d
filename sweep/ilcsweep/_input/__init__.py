"""From a sweep file and its data files to a problem. No other layer opens a user's file."""
