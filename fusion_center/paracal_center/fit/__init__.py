"""The paper's algorithm: the outer loop, its gain and source steps, and the link to the agents."""
