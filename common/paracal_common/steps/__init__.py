"""The steps that the center asks of an agent, as plain Python objects."""
