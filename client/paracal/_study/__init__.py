"""Internal: the paper's experiments, on simulated skies."""
