"""From a job's slots to its solution: in memory, or in a file without ever being in memory."""

from collections.abc import Iterable
from pathlib import Path

import h5py

from paracal_center.job.assembly import SolutionAssembler
from paracal_center.job.phase_reference import PhaseReference
from paracal_center.job.spec import Journal, Ledger, Solved
from paracal_center.planning.plan import Plan, make_plan
from paracal_common.errors import RunError
from paracal_common.options import Options
from paracal_common.solution.combined import Combined
from paracal_common.solution.file import solution_output
from paracal_common.solution.whole import Solution
from paracal_common.system.memory import release_memory


def assemble(
    plan: Plan[Options],
    slots: Iterable[Solved],
    ledger: Ledger,
    file: h5py.File | None = None,
    *,
    partial: bool = False,
    combined: Combined | None = None,
) -> Solution:
    """Take the slots in order. The ledger is read after the last, so they may still be solving.

    With `file`, the solution is written there, and what is returned lasts only while it is open.
    """
    assembler = SolutionAssembler(
        plan.station, plan.frequency_hz, plan.reference_frequency_hz, plan.time_unix_s, file
    )
    reference, done = PhaseReference(), 0
    for slot, polarisation, result in slots:
        assembler.add(slot, polarisation, reference.applied_to(result, polarisation))
        done += 1
    total = plan.n_slots * len(plan.station.polarisations)
    reasons = [*ledger.reasons, *plan.doubts]
    if partial:
        reasons.insert(0, f"This solution is partial: it holds {done} of {total} solves.")
    elif done < total:
        raise RunError(
            f"{total - done} of the job's {total} solves are missing or damaged in the center's "
            "state folder. `paracal jobs retry` solves them again."
        )
    return assembler.finish(
        options=plan.options,
        inputs=[listing.name for listing in plan.listings],
        solve_seconds=ledger.solve_seconds,
        data_bytes=ledger.data_bytes,
        wire_bytes=ledger.wire_bytes,
        reasons=reasons,
        warnings=ledger.warnings,
        partial=partial,
        extras=combined.as_extras() if combined else None,
    )


def assemble_from_journal(
    plan: Plan[Options],
    journal: Journal,
    ledger: Ledger,
    file: h5py.File | None = None,
    *,
    partial: bool = False,
) -> Solution:
    """As `assemble`, and with the combined gains if the options ask for them."""
    combined = None
    if plan.options.combine:  # Other runs start sooner without these imports.
        from paracal_center.job.combination import combine
        from paracal_center.job.day import Day

        combined = combine(Day(plan, journal))
    return assemble(plan, journal.slots(), ledger, file, partial=partial, combined=combined)


def write_from_journal(
    path: Path, options: Options, journal: Journal, *, partial: bool = False
) -> None:
    """Write the slots that a journal has: all of the job's, unless `partial`. Needs no agent."""
    stored = journal.load()
    if stored is None:
        raise RunError("The job's finished slots are gone. `paracal jobs retry` solves them again.")
    inputs, ledger = stored
    release_memory()
    plan = make_plan(inputs, options)
    release_memory()  # planning needs several times what the plan keeps
    with solution_output(path) as file:
        assemble_from_journal(plan, journal, ledger, file, partial=partial)
