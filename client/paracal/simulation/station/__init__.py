"""Internal: stations that observe the real sky, and write their own formats."""
