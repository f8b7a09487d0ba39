"""Measurement Sets, UVFITS and UVH5: files with a row for each baseline and time."""
