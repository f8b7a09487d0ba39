"""Internal: the signal model, sky, options and file formats shared by center and agents."""
