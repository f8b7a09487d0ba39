"""The steps of a solve. Each class mirrors, field for field, its namesake in `agent.proto`."""

from dataclasses import dataclass

from paracal_common.arrays import Array
from paracal_common.inputs import Record
from paracal_common.options import Options
from paracal_common.protocol import Step


@dataclass(frozen=True)
class OpenSolveResponse:
    log_power: Array


@dataclass(frozen=True)
class OpenSolveRequest(Step[OpenSolveResponse]):
    options: Options
    records: tuple[Record, ...]
    polarisation: int
    frequency_hz: Array


@dataclass(frozen=True)
class CloseSolveResponse:
    pass


@dataclass(frozen=True)
class CloseSolveRequest(Step[CloseSolveResponse]):
    pass
