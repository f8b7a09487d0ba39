"""Files, cores, terminals and settings: what paracal needs from the operating system."""
