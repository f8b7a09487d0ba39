"""Internal: the agent, which holds covariances and does the local steps of a solve."""
