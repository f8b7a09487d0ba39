"""What can go wrong between the center and an agent."""

from numpy.linalg import LinAlgError

from paracal_common.errors import InputError, RunError

NUMERICAL_FAULTS = (ArithmeticError, LinAlgError)


class AgentLostError(RunError):
    """An agent does not answer."""

    def __init__(self, agent: str, cause: str) -> None:
        super().__init__(f"Agent {agent} {cause}")
        self.agent = agent


class ChangedInputError(InputError):
    """A file has gone or changed since the job listed it. Another agent may still have it."""


class UnknownSolveError(RunError):
    """The agent has no such solve: it restarted, or the solve's lease ran out."""


class NumericalError(RunError):
    """The arithmetic of a step broke down. That costs its slot, not the job."""


class StaleStepError(RunError):
    """A step arrived after a later one."""
