"""A job from its inputs to its solution: the same in process and on a network."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import h5py
import numpy as np

from paracal_center.hands.both import examine_cross_hands
from paracal_center.hands.dipoles import diagnose_polarity, share_swaps
from paracal_center.job.holdings import ALONE, Lane
from paracal_center.job.output import assemble, assemble_from_journal
from paracal_center.job.roster import NobodyHoldsError, Roster
from paracal_center.job.scratch import scratch_journal
from paracal_center.job.spec import Fleet, JobSpec, Journal, Ledger, Monitor, Progress, Solved
from paracal_center.planning.plan import Plan, make_plan
from paracal_center.slot import solve_slot
from paracal_center.stages.revisit import Revisit, revisit_slot
from paracal_center.verdict.real_sky import share_rivals
from paracal_common.agent_errors import NUMERICAL_FAULTS, AgentLostError, NumericalError
from paracal_common.arrays import Array
from paracal_common.errors import InputError, ParacalError, RunError
from paracal_common.model.problem import Problem
from paracal_common.options import Options
from paracal_common.solution.file import solution_output
from paracal_common.solution.slot_result import SlotResult, failed_slot
from paracal_common.solution.whole import Solution
from paracal_common.steps.protocol import Agent
from paracal_common.system.memory import release_memory

if TYPE_CHECKING:
    from paracal_center.job.weak_slots import Visit

logger = logging.getLogger(__name__)
T = TypeVar("T")

MOST_IMAGED_SLOTS = 8
MOST_ATTEMPTS = 10
"""At one slot: an agent that it crashes every time must not hold the job for ever."""
MOST_WARNINGS = 100
# Smaller solves spend their time in Python, where two threads only get in each other's way.
# Larger ones keep the cores busy alone, and two at once would only take twice the memory.
_SIDE_BY_SIDE_ENTRIES = range(2**20, 2**25)
_LARGE_SLOT_GAINS = 2**14
"""From here a slot takes about a megabyte, and far longer to solve than to tidy up after."""


def run_job(
    spec: JobSpec, fleet: Fleet, monitor: Monitor | None = None, *, side_by_side: bool = False
) -> Solution:
    """Solve every time slot and polarisation, and return the solution in memory.

    `side_by_side` runs middle-sized solves two at a time, so that one's steps at the center
    overlap the other's at the agents. That takes twice the memory there.
    """
    with scratch_journal(None) as journal:
        run = _Run(spec, fleet, monitor or Monitor(), journal)
        return run.solution(run.plan(), side_by_side)


def run_job_to_file(
    path: Path, spec: JobSpec, fleet: Fleet, monitor: Monitor, *, side_by_side: bool = False
) -> None:
    """Write each slot as it finishes. The file appears at `path` once all have."""
    with scratch_journal(path.parent) as journal:
        run = _Run(spec, fleet, monitor, journal)
        plan = run.plan()
        with solution_output(path) as file:
            run.solution(plan, side_by_side, file)


def run_job_to_journal(journal: Journal, spec: JobSpec, fleet: Fleet, monitor: Monitor) -> None:
    """Solve what the journal does not have yet. `write_from_journal` then makes the solution."""
    run = _Run(spec, fleet, monitor, journal)
    run.fill_journal(run.plan(), side_by_side=False)


def _batches(pending: Array, plan: Plan[Options], width: int) -> list[list[tuple[int, int]]]:
    """Groups of (slot, polarisation) to solve together.

    On a real sky that is a whole time slot, even if a resumed job has kept a part of it.
    """
    if not plan.listed:
        slots = np.flatnonzero(pending.any(axis=1)).tolist()
        return [[(slot, pol) for pol in range(pending.shape[1])] for slot in slots]
    todo = [(slot, pol) for slot, pol in np.argwhere(pending).tolist()]
    return [todo[start : start + width] for start in range(0, len(todo), width)]


class _Run:
    def __init__(self, spec: JobSpec, fleet: Fleet, monitor: Monitor, journal: Journal) -> None:
        self._spec, self._fleet, self._monitor, self._journal = spec, fleet, monitor, journal
        self._roster = Roster(fleet, spec, self._report, self._warn)
        self.ledger = Ledger()
        self._done = self._total = 0
        self._first_error: ParacalError | None = None
        self._lock = threading.RLock()
        self._stopping = False
        self._rounds_under_way: dict[tuple[int, int], int] = {}

    def solution(
        self, plan: Plan[Options], side_by_side: bool, file: h5py.File | None = None
    ) -> Solution:
        """Slots pass through the journal only to be combined, which reads them several times."""
        if not plan.options.combine:
            return assemble(plan, self.solve(plan, side_by_side), self.ledger, file)
        self.fill_journal(plan, side_by_side)
        return assemble_from_journal(plan, self._journal, self.ledger, file)

    def fill_journal(self, plan: Plan[Options], side_by_side: bool) -> None:
        for solved in self.solve(plan, side_by_side):
            self._journal.add(solved, self.ledger)
            if solved.result.gain.size >= _LARGE_SLOT_GAINS:
                release_memory()
        if plan.options.combine:
            from paracal_center.job.day import Day
            from paracal_center.job.weak_slots import revisit_weak_slots

            self._report("combining")
            revisit_weak_slots(Day(plan, self._journal), partial(self._revisit, plan))
            self._report("combining")

    def solve(self, plan: Plan[Options], side_by_side: bool) -> Iterator[Solved]:
        """Yield the slots that the journal lacks, in order, and keep the ledger up to date."""
        ledger = self.ledger
        earlier_wire_bytes = ledger.wire_bytes
        pending = np.ones((plan.n_slots, len(plan.station.polarisations)), bool)
        for finished in self._journal.finished():
            pending[finished] = False
        self._total, self._done = pending.size, int(np.count_nonzero(~pending))
        imaged = set(np.linspace(0, plan.n_slots - 1, MOST_IMAGED_SLOTS).round().tolist())
        if self._done:
            logger.info("job %s: resumed after %d solves", self._spec.job_id, self._done)
        self._report("starting")
        entries = len(plan.frequency_hz) * len(plan.station.antenna_names) ** 2
        width = 2 if side_by_side and entries in _SIDE_BY_SIDE_ENTRIES else 1
        for batch in _batches(pending, plan, width):
            started = time.perf_counter()
            lanes = [Lane(n, len(batch)) if width > 1 else ALONE for n in range(len(batch))]
            solves = [
                partial(self._solve_or_fail, plan, slot, pol, lane, want_images=slot in imaged)
                for (slot, pol), lane in zip(batch, lanes, strict=True)
            ]
            results = self._together(solves) if width > 1 else [solve() for solve in solves]
            if not plan.listed:
                results = self._with_both_hands(plan, batch[0][0], results)
            ledger.solve_seconds += time.perf_counter() - started
            ledger.wire_bytes = earlier_wire_bytes + self._fleet.wire_bytes
            self._rounds_under_way.clear()
            for (slot, polarisation), result in zip(batch, results, strict=True):
                if pending[slot, polarisation]:
                    ledger.rounds += result.rounds
                    yield Solved(slot, polarisation, result)
                    self._done += 1
                    self._report("starting")
        if self._first_error is not None and not ledger.data_bytes:
            self._journal.discard()  # it holds only failures, which a retry must not skip
            raise self._first_error
        self._report("writing the solution")

    def _together(self, solves: Sequence[Callable[[], SlotResult]]) -> list[SlotResult]:
        if len(solves) == 1:
            return [solves[0]()]
        with ThreadPoolExecutor(len(solves), "solves") as threads:
            try:
                return [running.result() for running in list(map(threads.submit, solves))]
            except BaseException:
                self._stopping = True
                raise

    def plan(self) -> Plan[Options]:
        self._report("listing the inputs")
        stored = self._journal.load()
        if stored is None:
            inputs, self.ledger.reasons = self._roster.find_inputs()
        else:
            inputs, self.ledger = stored
            self._roster.use(inputs)
            for warning in self.ledger.warnings:
                self._monitor.warn(warning)
        plan = make_plan(inputs, self._spec.options)
        for warning in plan.warnings:
            self._warn(warning)
        if stored is None:
            self._journal.begin(inputs, self.ledger)
        return plan

    def _solve_or_fail(
        self, plan: Plan[Options], slot: int, polarisation: int, lane: Lane, *, want_images: bool
    ) -> SlotResult:
        """A slot that cannot be solved is poor, and does not cost the user the others."""
        try:
            problem = plan.problem(slot, polarisation)
            return self._solve(problem, plan.options, slot, lane, want_images=want_images)
        except (InputError, NobodyHoldsError) as error:
            self._first_error, reason = self._first_error or error, str(error)
        except (NumericalError, *NUMERICAL_FAULTS) as error:
            reason = f"The fit broke down ({error}). Look for interference or dead inputs."
        return failed_slot(len(plan.frequency_hz), len(plan.station.antenna_names), reason)

    def _with_both_hands(
        self, plan: Plan[Options], slot: int, results: list[SlotResult]
    ) -> list[SlotResult]:
        """Add what a time slot's polarisations show together. A failure here costs only that."""
        if any(result.verdict != "good" for result in results):
            return share_rivals(results)
        problems = [plan.problem(slot, polarisation) for polarisation in range(len(results))]

        def examine(dealt: Problem, holders: list[Agent | None], solve_id: str) -> list[SlotResult]:
            on_round = partial(self._on_round, (slot, len(results)))
            return examine_cross_hands(
                [dealt, problems[1]],
                holders,
                plan.options,
                results,
                solve_id=solve_id,
                on_round=on_round,
            )

        if len(results) == 2 and all(listing.cross_hands for listing in plan.listings):
            try:
                results = self._with_failover(problems[0], slot, examine)
            except (InputError, NobodyHoldsError, NumericalError, *NUMERICAL_FAULTS) as error:
                self._warn(f"Time slot {slot} has no X-Y phase: {error}")
        return diagnose_polarity(share_swaps(results), problems)

    def _solve(
        self, problem: Problem, options: Options, slot: int, lane: Lane, *, want_images: bool
    ) -> SlotResult:
        def solve(dealt: Problem, holders: list[Agent | None], solve_id: str) -> SlotResult:
            result = solve_slot(
                dealt,
                holders,
                options,
                solve_id=solve_id,
                want_images=want_images,
                on_round=partial(self._on_round, (slot, problem.polarisation)),
            )
            entry_bytes = 16 if problem.double_precision else 8
            n_subbands = sum(record is not None for record in dealt.records)
            with self._lock:
                self.ledger.data_bytes += n_subbands * len(problem.antenna_names) ** 2 * entry_bytes
            return result

        return self._with_failover(problem, slot, solve, lane)

    def _revisit(
        self, plan: Plan[Options], slot: int, polarisation: int, visit: "Visit"
    ) -> Revisit | None:
        """Measure a weak slot again. A failure here costs only that slot."""

        def work(dealt: Problem, holders: list[Agent | None], solve_id: str) -> Revisit:
            on_round = partial(self._on_round, (slot, polarisation))
            return revisit_slot(
                dealt,
                holders,
                plan.options,
                visit.start,
                brightest_only=visit.brightest_only,
                solve_id=solve_id,
                on_round=on_round,
            )

        ledger, started, sent = self.ledger, time.perf_counter(), self._fleet.wire_bytes
        try:
            revisit = self._with_failover(plan.problem(slot, polarisation), slot, work)
        except (InputError, NobodyHoldsError, NumericalError, *NUMERICAL_FAULTS) as error:
            self._warn(f"Time slot {slot} could not be measured again for combining: {error}")
            return None
        finally:
            self._rounds_under_way.clear()
        ledger.solve_seconds += time.perf_counter() - started
        ledger.wire_bytes += self._fleet.wire_bytes - sent
        ledger.rounds += revisit.rounds
        revisit = replace(revisit, confirmation=visit.confirmation)
        self._journal.add_revisit(slot, polarisation, revisit, ledger)
        return revisit

    def _with_failover(
        self,
        problem: Problem,
        slot: int,
        work: Callable[[Problem, list[Agent | None], str], T],
        lane: Lane = ALONE,
    ) -> T:
        """The answer does not depend on the dealing, so failover is to deal and work again."""
        for _ in range(MOST_ATTEMPTS):
            with self._lock:
                dealt, holders = self._roster.deal(problem, lane)
            name = f"{self._spec.job_id}/{slot}.{problem.polarisation}.{secrets.token_hex(3)}"
            try:
                return work(dealt, holders, name)
            except AgentLostError as error:
                with self._lock:
                    self._roster.lose(error)
                    self._warn(f"{error} Its subbands were dealt again.")
                last = str(error)
        raise RunError(
            f"Time slot {slot} lost an agent {MOST_ATTEMPTS} times. {last} Check the agents' logs, "
            "and whether they run out of memory (--memory-limit)."
        )

    def _on_round(self, solve: tuple[int, int], stage: str, rounds: int) -> None:
        if self._stopping:
            raise RunError("The job was stopped.")
        with self._lock:
            self._rounds_under_way[solve] = rounds
            self._report(stage, sum(self._rounds_under_way.values()))

    def _report(self, stage: str, rounds: int = 0) -> None:
        rounds += self.ledger.rounds
        self._monitor.progress(Progress(self._done, self._total, stage, rounds))

    def _warn(self, warning: str) -> None:
        warnings = self.ledger.warnings
        if warning not in warnings:
            warnings.append(warning)
            if len(warnings) <= MOST_WARNINGS:
                self._monitor.warn(warning)
            elif len(warnings) == MOST_WARNINGS + 1:
                self._monitor.warn("There are more warnings in the solution.")
