"""One reader for each format of visibilities."""
