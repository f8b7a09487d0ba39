"""What is calibrated: stations, listings, problems, and the models of signals and gains."""
