"""Where the calibrators are, and how bright."""
