"""One job from its inputs to its solution, through agents that come and go."""
