"""From the listings of a job's inputs to one problem for each time slot and polarisation."""
