"""Version 1 of the paracal services."""
