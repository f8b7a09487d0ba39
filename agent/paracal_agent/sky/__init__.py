"""Sky models: what the covariances should be, and how that depends on the sources."""
