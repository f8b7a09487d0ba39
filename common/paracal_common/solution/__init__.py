"""A solution, and its file."""
