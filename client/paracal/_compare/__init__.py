"""Internal: what changed between two sets of gains."""
