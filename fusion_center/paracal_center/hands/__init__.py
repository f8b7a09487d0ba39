"""What the two polarisations of a time slot show together: the X-Y phase, and faulty dipoles."""
