"""What a solve reports: estimates, error bars and the verdict."""
