"""Internal: the fusion center, which drives a solve and never sees a covariance."""
