"""Whether a solution can be trusted, and if not, what the operator can do about it."""
