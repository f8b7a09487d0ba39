"""Input files: how they are found, opened safely and recognised."""
