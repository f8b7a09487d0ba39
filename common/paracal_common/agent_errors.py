"""What can go wrong between the center and an agent."""

from paracal_common.errors import RunError


class AgentLostError(RunError):
    """An agent does not answer."""

    def __init__(self, agent: str, cause: str) -> None:
        super().__init__(f"Agent {agent} {cause}")
        self.agent = agent


class UnknownSolveError(RunError):
    """The agent has no such solve: it restarted, or the solve's lease ran out."""


class StaleStepError(RunError):
    """A step arrived after a later one."""
