"""One solve, open on the agents that hold its subbands."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import TracebackType
from typing import Self, TypeVar

import numpy as np

from paracal_center.band import Band, spread
from paracal_common.arrays import Array
from paracal_common.errors import ParacalError
from paracal_common.steps.messages import CloseSolveRequest, ExcludeRequest, OpenSolveRequest
from paracal_common.steps.parts import stack, take
from paracal_common.steps.protocol import Agent, Reply, Step

Rows = TypeVar("Rows")

# Step lengths and error bars need the sources' curvature only to a few per cent.
_CURVATURE_SUBBANDS = 32
_CURVATURE_SAMPLES = 8000


@dataclass
class RoundCounter:
    """Counts the rounds of a slot's solves, and reports each."""

    on_round: Callable[[str, int], None]
    stage: str = "reading"
    rounds: int = 0

    def count(self) -> None:
        self.on_round(self.stage, self.rounds)
        self.rounds += 1


class Session:
    """Asks all agents at once. Replies come in the order of `shares`."""

    def __init__(
        self, band: Band, holders: Sequence[Agent | None], solve_id: str, counter: RoundCounter
    ) -> None:
        self.band, self.counter, self._solve_id = band, counter, solve_id
        self._holders = holders
        rows_of: dict[int, tuple[Agent, list[int]]] = {}
        for row, subband in enumerate(band.subbands):
            holder = holders[subband]
            assert holder is not None
            rows_of.setdefault(id(holder), (holder, []))[1].append(row)
        self._agents = [agent for agent, _ in rows_of.values()]
        self.shares = [np.array(rows) for _, rows in rows_of.values()]
        """For each agent, the rows of the band that it holds."""
        self._order = np.argsort(np.concatenate(self.shares))
        self._pool = ThreadPoolExecutor(len(self._agents), "agents")
        self._sequence = 0
        self._excluded = False
        self._samples = np.zeros((len(band.subbands), band.n_antennas), bool)
        self.used = np.ones(len(band.subbands), bool)
        self.used_band = band

    def __enter__(self) -> Self:
        try:
            replies = self.ask_each([self._open_request(rows) for rows in self.shares])
        except BaseException:
            self._close()
            raise
        self.opened = self.in_order(stack(replies))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._close()

    @contextmanager
    def narrowed(self, rows: Array) -> Iterator["Session"]:
        """A solve of its own on a few rows, for work that takes many rounds and little data."""
        solve_id = f"{self._solve_id}-{self.counter.rounds}"
        with Session(self.band.take(rows), self._holders, solve_id, self.counter) as few:
            few.exclude(self._samples[rows], ~self.used[rows])
            yield few

    def ask(self, request: Step[Reply]) -> list[Reply]:
        return self.ask_each([request] * len(self._agents))

    def ask_each(self, requests: Sequence[Step[Reply] | None]) -> list[Reply]:
        """One request for each agent. An agent whose request is None is skipped."""
        self.counter.count()
        self._sequence += 1
        asked = [
            (agent, request)
            for agent, request in zip(self._agents, requests, strict=True)
            if request is not None
        ]
        if len(asked) == 1:
            return [asked[0][0].call(self._solve_id, self._sequence, asked[0][1])]
        calls = [
            self._pool.submit(agent.call, self._solve_id, self._sequence, request)
            for agent, request in asked
        ]
        return [call.result() for call in calls]

    def in_order(self, stacked: Rows) -> Rows:
        """Put per-subband arrays, stacked agent after agent, in the band's order."""
        if np.array_equal(self._order, np.arange(len(self._order))):
            return stacked
        return take(stacked, self._order)

    def exclude(self, samples: Array, subbands: Array) -> None:
        """Leave out (subband, antenna) samples for good, and (subband,) subbands for now."""
        same = np.array_equal(samples, self._samples) and np.array_equal(~subbands, self.used)
        if same and self._excluded:
            return
        self._samples, self.used, self._excluded = samples, ~subbands, True
        self.used_band = self.band.take(np.flatnonzero(self.used))
        packed = np.packbits(samples, axis=1)
        weight = np.zeros(len(subbands), np.float32)
        sampled = spread(np.flatnonzero(self.used), _CURVATURE_SUBBANDS, to_the_ends=False)
        weight[sampled] = self.used.sum() / len(sampled)
        baselines = int(np.clip(_CURVATURE_SAMPLES // len(sampled), 300, 2000))
        baselines *= bool(self.band.min_baseline_m.any())
        self.ask_each(
            [
                ExcludeRequest(packed[rows], subbands[rows], weight[rows], baselines)
                for rows in self.shares
            ]
        )

    def _open_request(self, rows: Array) -> OpenSolveRequest:
        band, problem = self.band, self.band.problem
        records = [problem.records[subband] for subband in band.subbands[rows]]
        return OpenSolveRequest(
            options=band.options,
            records=tuple(record for record in records if record is not None),
            polarisation=problem.polarisation,
            frequency_hz=band.frequency_hz[rows],
            n_samples=problem.n_samples[band.subbands[rows]].astype(float),
            min_baseline_m=band.min_baseline_m[rows],
            antenna_enu_m=problem.antenna_enu_m,
            sky=band.nominal.take(rows),
            basis=band.basis.take(rows),
            double_precision=band.double_precision,
        )

    def _close(self) -> None:
        def close(agent: Agent) -> None:
            with suppress(ParacalError):  # an agent that is out of reach frees the solve itself
                agent.call(self._solve_id, self._sequence + 1, CloseSolveRequest())

        list(self._pool.map(close, self._agents))
        self._pool.shutdown()
