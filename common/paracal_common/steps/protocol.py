"""What the center asks of an agent, met alike by a local object and by a gRPC stub."""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from paracal_common.model.listing import Listing
from paracal_common.options import Options

Reply = TypeVar("Reply")


class Step(Generic[Reply]):
    """A request within a solve. `XRequest` is answered by `XResponse`, over the RPC named `X`."""


class Agent(Protocol):
    """Holds covariances, and does the local steps of solves on them."""

    @property
    def name(self) -> str: ...

    def list_subbands(self, patterns: Sequence[str], options: Options) -> list[Listing]:
        """Describe the inputs that match any of the names or glob patterns."""
        ...

    def call(self, solve_id: str, sequence: int, request: Step[Reply]) -> Reply:
        """Do a step. Repeating the last `sequence` returns its reply and changes nothing."""
        ...
