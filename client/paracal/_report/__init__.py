"""Internal: the HTML report of a solution."""
