"""One solve's state at an agent, and the handler of each step."""

from collections.abc import Callable

from paracal_agent.resources import Resources
from paracal_common.inputs import Reader
from paracal_common.messages import OpenSolveRequest, OpenSolveResponse
from paracal_common.protocol import Reply, Step


class LocalSolve:
    """An agent's share of one time slot and polarisation."""

    opened: OpenSolveResponse

    def __init__(
        self, request: OpenSolveRequest, reader: Callable[[str], Reader], resources: Resources
    ) -> None:
        raise NotImplementedError

    def handle(self, request: Step[Reply]) -> Reply:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError
