"""`paracal follow`: calibrating files as they are recorded."""
