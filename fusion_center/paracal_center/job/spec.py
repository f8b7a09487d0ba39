"""What the job driver is given: the job, its agents, and where to report and keep its progress."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from paracal_center.stages.revisit import Revisit
from paracal_common.model.listing import Listing
from paracal_common.options import Options
from paracal_common.solution.slot_result import SlotResult
from paracal_common.steps.protocol import Agent


@dataclass(frozen=True)
class JobSpec:
    job_id: str
    inputs: tuple[str, ...]
    options: Options
    allow_partial: bool = False
    agent_wait: float = 0.0
    """Seconds to wait for an agent whose subbands nobody else holds."""


class Fleet(Protocol):
    """The agents that one job may use."""

    @property
    def wire_bytes(self) -> int: ...

    def agents(self) -> Sequence[Agent]:
        """All that should be there now. Those that are not raise `AgentLostError` when called."""
        ...


@dataclass(frozen=True)
class InProcessFleet:
    agent: Agent
    wire_bytes: int = 0

    def agents(self) -> Sequence[Agent]:
        return [self.agent]


class Progress(NamedTuple):
    """Each time slot and polarisation is one solve."""

    solves_done: int
    solves_total: int
    stage: str
    rounds: int


class Monitor:
    """Hears how a job goes. This one ignores it."""

    def progress(self, progress: Progress) -> None:
        """Called at least once a round. An exception from it stops the job."""

    def warn(self, warning: str) -> None:
        pass


@dataclass
class Ledger:
    """What a job has gathered besides its slots."""

    warnings: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    solve_seconds: float = 0.0
    data_bytes: int = 0
    """Of the slots that were solved."""
    wire_bytes: int = 0
    rounds: int = 0


class Solved(NamedTuple):
    slot: int
    polarisation: int
    result: SlotResult


class Journal:
    """Keeps what a job needs to resume. This one keeps nothing."""

    def load(self) -> tuple[list[Listing], Ledger] | None:
        """The inputs as first listed, so that a resumed job has the same plan."""
        return None

    def finished(self) -> list[tuple[int, int]]:
        """The time slots and polarisations that it has, in order."""
        return []

    def slots(self) -> Iterator[Solved]:
        """Their results, read one at a time."""
        return iter(())

    def result(self, slot: int, polarisation: int) -> SlotResult:
        """One of those that it has."""
        raise KeyError((slot, polarisation))

    def revisit(self, slot: int, polarisation: int) -> Revisit | None:
        """The last that was added for a weak slot."""
        return None

    def add_revisit(self, slot: int, polarisation: int, revisit: Revisit, ledger: Ledger) -> None:
        pass

    def begin(self, inputs: Sequence[Listing], ledger: Ledger) -> None:
        pass

    def add(self, solved: Solved, ledger: Ledger) -> None:
        pass

    def discard(self) -> None:
        pass
