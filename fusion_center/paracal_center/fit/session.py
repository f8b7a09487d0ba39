"""One solve, open on the agents that hold its rows."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from paracal_center.fit.band import Band, spread
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.flags import Flags
from paracal_center.fit.progress import Progress
from paracal_common.arrays import Array
from paracal_common.errors import ParacalError
from paracal_common.model.gain_model import Consensus
from paracal_common.model.problem import Sky
from paracal_common.steps.messages import (
    CloseSolveRequest,
    ExcludeRequest,
    OpenSolveRequest,
    StartGainsRequest,
    Update,
)
from paracal_common.steps.parts import in_three_bytes, stack, take
from paracal_common.steps.protocol import Agent, Reply, Step

Rows = TypeVar("Rows")

# Step lengths and error bars need the sources' curvature only to a few per cent. So it is taken
# on a sample of the rows and, where baselines are weighted, on a sample of those in each row.
_CURVATURE_ROWS = 32
_CURVATURE_SAMPLES = 8000
_CURVATURE_BASELINES_RANGE = (300, 2000)
# Up to this share of invalid entries, the curvature is taken as if they were all there.
_FEW_GAPS = 0.02


class Session:
    """Asks all agents at once, and keeps them in step with the center's flags and estimates."""

    def __init__(
        self, band: Band, holders: Sequence[Agent | None], solve_id: str, progress: Progress
    ) -> None:
        """`holders` has an entry for each of the problem's rows."""
        self.band, self.progress = band, progress
        self._holders, self._solve_id = holders, solve_id
        rows_of: dict[int, tuple[Agent, list[int]]] = {}
        for row, in_problem in enumerate(band.rows):
            holder = holders[in_problem]
            assert holder is not None
            rows_of.setdefault(id(holder), (holder, []))[1].append(row)
        self._agents = [agent for agent, _ in rows_of.values()]
        self.shares = [np.array(rows) for _, rows in rows_of.values()]
        """For each agent, the rows of the band that it holds. Replies come in this order."""
        self._order = np.argsort(np.concatenate(self.shares))
        self._pool = ThreadPoolExecutor(len(self._agents), "agents")
        self._sequence = 0
        self._sent: Estimate | None = None
        self._held: Array | None = None
        """The coefficients as the agents have them."""
        self._flags_sent = False
        self._keep(Flags.none(len(band.rows), band.n_antennas))

    def __enter__(self) -> Self:
        try:
            replies = self.ask_each([self._open_request(rows) for rows in self.shares])
        except BaseException:
            self._close()
            raise
        self.opened = self.in_order(stack(replies))
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def narrowed(self, rows: Array) -> AbstractContextManager["Session"]:
        """A solve of its own on a few rows, for work that takes many rounds and little data."""
        return self._beside(self.band.take(rows), self.flags.take(rows))

    def under_sky(self, sky: Sky) -> AbstractContextManager["Session"]:
        """A solve of its own on the same data, under a sky with the built-in map."""
        options = self.band.options.model_copy(update={"sky_map": None})
        band = replace(self.band, problem=replace(self.band.problem, sky=sky), options=options)
        return self._beside(band, self.flags)

    @contextmanager
    def _beside(self, band: Band, flags: Flags) -> Iterator["Session"]:
        solve_id = f"{self._solve_id}-{self.progress.rounds}"
        with Session(band, self._holders, solve_id, self.progress) as other:
            other.set_flags(flags)
            yield other

    @property
    def flags(self) -> Flags:
        return self._flags

    def set_flags(self, flags: Flags) -> None:
        """Put these flags in force, here and at the agents."""
        old = self._flags
        same = np.array_equal(flags.samples, old.samples) and np.array_equal(flags.rows, old.rows)
        self._keep(flags)
        if same and self._flags_sent:
            return
        self._flags_sent = True
        packed = np.packbits(flags.samples, axis=1)
        weight = np.zeros(len(self.used), np.float32)
        sampled = spread(np.flatnonzero(self.used), _CURVATURE_ROWS, to_the_ends=False)
        weight[sampled] = self.n_rows / len(sampled)
        baselines = int(np.clip(_CURVATURE_SAMPLES // len(sampled), *_CURVATURE_BASELINES_RANGE))
        gaps = self.opened.invalid_entries[self.used].sum() / (
            self.n_rows * self.band.n_antennas**2
        )
        baselines *= bool(
            self.band.min_baseline_m.any() or gaps > _FEW_GAPS or not self.band.policy.exact
        )
        self.ask_each(
            [
                ExcludeRequest(packed[rows], ~self.used[rows], weight[rows], baselines)
                for rows in self.shares
            ]
        )

    def has_signal(self, estimate: Estimate) -> bool:
        return estimate.has_signal(self.n_rows, self.n_antennas)

    def ask(self, request: Step[Reply], at: Estimate | None = None) -> list[Reply]:
        return self.ask_each([request] * len(self._agents), at)

    def ask_each(
        self, requests: Sequence[Step[Reply] | None], at: Estimate | None = None
    ) -> list[Reply]:
        """One round, with a request for each agent. An agent whose request is None is skipped.

        The step is done `at` an estimate, of which the agents are sent only what is new to them.
        If nothing is, they reuse their last pass over the data.
        """
        self.progress.count_round()
        self._sequence += 1
        if at is not None:
            update, self._sent = _news(at, self._sent), at
            if isinstance(requests[0], StartGainsRequest):
                start = requests[0].consensus
                self._held = None if start is None else start.coefficients.astype(complex)
            elif update.consensus is not None:
                update = replace(update, consensus=self._step_to(update.consensus))
            requests = [cast(Any, request).after(update) for request in requests]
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
        """Put arrays of rows, stacked agent after agent, in the band's order."""
        if np.array_equal(self._order, np.arange(len(self._order))):
            return stacked
        return take(stacked, self._order)

    def _step_to(self, consensus: Consensus) -> Consensus:
        """A step needs only a few digits, since the next one makes up for its rounding."""
        assert self._held is not None
        step = in_three_bytes(consensus.coefficients - self._held)
        self._held = self._held + step
        return Consensus(step, consensus.delay_s)

    def _keep(self, flags: Flags) -> None:
        self._flags = flags
        self.used = ~flags.rows
        self.used_band = self.band.take(np.flatnonzero(self.used))
        """Without the rows that are left out, which say nothing of slopes or shifts."""
        self.n_rows = max(int(self.used.sum()), 1)
        self.n_antennas = int(np.sum(~flags.antennas))

    def _open_request(self, rows: Array) -> OpenSolveRequest:
        band, problem = self.band, self.band.problem
        records = [problem.records[row] for row in band.rows[rows]]
        return OpenSolveRequest(
            options=band.options,
            records=tuple(record for record in records if record is not None),
            polarisation=problem.polarisation,
            frequency_hz=band.frequency_hz[rows],
            n_samples=problem.n_samples[band.rows[rows]].astype(float),
            min_baseline_m=band.min_baseline_m[rows],
            antennas=problem.antennas,
            antenna_enu_m=problem.antenna_enu_m,
            sky=band.nominal.take(rows),
            double_precision=band.double_precision,
        )

    def _close(self) -> None:
        def close(agent: Agent) -> None:
            with suppress(ParacalError):  # An agent that is out of reach frees the solve itself.
                agent.call(self._solve_id, self._sequence + 1, CloseSolveRequest())

        list(self._pool.map(close, self._agents))
        self._pool.shutdown()


def _news(estimate: Estimate, known: Estimate | None) -> Update:
    if known is None:
        return Update(estimate.sources, estimate.consensus)
    return Update(
        None if estimate.sources is known.sources else estimate.sources,
        None if estimate.consensus is known.consensus else estimate.consensus,
        reweight=estimate.reweightings > known.reweightings,
    )
