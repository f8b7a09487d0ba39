"""What a solve reports: gains, noise powers and sources, with their error bars."""
