"""An agent as a plain object: called directly in process, and served over gRPC otherwise."""

import logging
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

from paracal_agent.checked_readers import CheckedReaders
from paracal_agent.folders import Folder
from paracal_agent.maps import load_map
from paracal_agent.readers import Readers
from paracal_agent.resources import Resources
from paracal_agent.solve import LocalSolve
from paracal_common.agent_errors import (
    NUMERICAL_FAULTS,
    NumericalError,
    StaleStepError,
    UnknownSolveError,
)
from paracal_common.errors import InputError, RunError
from paracal_common.inputs.visibilities.telescopes import check_sky_is_known
from paracal_common.limits import MAX_INPUTS, MAX_OPEN_SOLVES, MAX_POLARISATIONS, MAX_SUBBANDS
from paracal_common.model.listing import Listing
from paracal_common.model.observation import Observation
from paracal_common.options import Options
from paracal_common.steps.messages import CloseSolveRequest, CloseSolveResponse, OpenSolveRequest
from paracal_common.steps.protocol import Reply, Step

logger = logging.getLogger(__name__)


@dataclass
class _Lease:
    """One solve, and the outcome of its last step."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    renewed: float = field(default_factory=time.monotonic)
    solve: LocalSolve | None = None
    ended: bool = False
    sequence: int = -1
    outcome: Any = None


class LocalAgent:
    """Meets the `Agent` protocol. Any number of threads may call it."""

    def __init__(
        self,
        name: str,
        folder: Folder,
        resources: Resources,
        observations: Mapping[str, Observation] | None = None,
    ) -> None:
        self.name = name
        self.folder = folder
        self.resources = resources
        self._readers = Readers(folder, observations or {})
        self._lock = threading.Lock()
        self._leases: dict[str, _Lease] = {}

    @property
    def open_solves(self) -> int:
        return len(self._leases)

    def list_subbands(self, patterns: Sequence[str], options: Options) -> list[Listing]:
        names: list[str] = []
        for pattern in patterns:
            names += self._readers.find(pattern)
            if len(names) > MAX_INPUTS:
                raise InputError(
                    f"{pattern}: the inputs match more than the limit of {MAX_INPUTS} files. "
                    "Calibrate fewer at a time."
                )
        listings = self._readers.listings(names, options)
        for listing in listings:
            check_sky_is_known(listing, options)
        # Each holds the same sky model, which may be large.
        first = next((listing for listing in listings if listing.sky_model), None)
        return [
            x if x is first or not x.sky_model else replace(x, sky_model=None) for x in listings
        ]

    def call(self, solve_id: str, sequence: int, request: Step[Reply]) -> Reply:
        if isinstance(request, CloseSolveRequest):
            self._end(solve_id)
            return cast(Reply, CloseSolveResponse())
        lease = self._lease(solve_id, opening=isinstance(request, OpenSolveRequest))
        try:
            with lease.lock:
                return cast(Reply, self._step_once(solve_id, lease, sequence, request))
        finally:
            lease.renewed = time.monotonic()
            if lease.solve is None:
                self._end(solve_id)

    def renew(self, solve_ids: Iterable[str]) -> None:
        for solve_id in solve_ids:
            if lease := self._leases.get(solve_id):
                lease.renewed = time.monotonic()

    def expire(self, lease_seconds: float) -> None:
        """Free the solves that their center has not touched for this long."""
        oldest = time.monotonic() - lease_seconds
        for solve_id, lease in self._leases.copy().items():
            if lease.renewed < oldest and not lease.lock.locked():
                logger.warning("solve %s: freed, as its center has gone silent", solve_id)
                self._end(solve_id)

    def close(self) -> None:
        for solve_id in self._leases.copy():
            self._end(solve_id)
        self.resources.close()

    def _lease(self, solve_id: str, *, opening: bool) -> _Lease:
        with self._lock:
            if solve_id not in self._leases:
                if not opening:
                    raise UnknownSolveError(f"Solve {solve_id} is not open.")
                if len(self._leases) >= MAX_OPEN_SOLVES:
                    raise RunError(f"The limit of {MAX_OPEN_SOLVES} open solves is reached.")
                self._leases[solve_id] = _Lease()
            return self._leases[solve_id]

    def _step_once(self, solve_id: str, lease: _Lease, sequence: int, request: Step[Any]) -> Any:
        if lease.ended:
            raise UnknownSolveError(f"Solve {solve_id} is not open.")
        if sequence < lease.sequence:
            raise StaleStepError(f"Solve {solve_id} is past step {sequence}.")
        if sequence > lease.sequence:
            lease.sequence = sequence
            try:
                lease.outcome = self._step(solve_id, lease, request)
            except NUMERICAL_FAULTS as error:
                lease.outcome = NumericalError(str(error))
            except Exception as error:
                # A step that failed half-way must not run twice either.
                lease.outcome = error
        if isinstance(lease.outcome, Exception):
            raise lease.outcome
        return lease.outcome

    def _step(self, solve_id: str, lease: _Lease, request: Step[Any]) -> Any:
        if not isinstance(request, OpenSolveRequest):
            if lease.solve is None:
                raise UnknownSolveError(f"Solve {solve_id} is not open.")
            return lease.solve.handle(request)
        if lease.solve is not None:
            raise StaleStepError(f"Solve {solve_id} is open already.")
        _check_sizes(request)
        readers = CheckedReaders(self._readers, request)
        lease.solve = LocalSolve(
            request,
            readers.open,
            self.resources,
            partial(load_map, self.folder, request.options.sky_map),
        )
        logger.info("solve %s: opened with %d subbands", solve_id, len(request.records))
        return lease.solve.opened

    def _end(self, solve_id: str) -> None:
        with self._lock:
            lease = self._leases.pop(solve_id, None)
        if lease is None:
            return
        with lease.lock:
            lease.ended = True
            if lease.solve is not None:
                lease.solve.close()
            lease.solve = lease.outcome = None


def _check_sizes(request: OpenSolveRequest) -> None:
    if len(request.records) > MAX_SUBBANDS:
        raise InputError(
            f"{len(request.records)} subbands are more than the limit of {MAX_SUBBANDS}."
        )
    if not 0 <= request.polarisation < MAX_POLARISATIONS:
        raise InputError(f"There is no polarisation {request.polarisation}.")
