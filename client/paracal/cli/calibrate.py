"""`paracal calibrate`."""

import json
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from paracal._calibrate import run_calibration
from paracal._outputs import check_output
from paracal.cli._connection import Connection
from paracal.cli._flags import with_options
from paracal.cli._force import Force
from paracal.cli._progress import progress_display
from paracal.cli._terminal import counted
from paracal_agent.kernels.library import is_built
from paracal_common.options import Options
from paracal_common.solution.file import solution_outline
from paracal_common.solution.whole import Solution
from paracal_common.system.printable import printable
from paracal_common.system.settings import ResourceSettings

_MOST_NAMES = 12


@with_options(Connection, "connection")
@with_options(ResourceSettings, "resources")
@with_options(Options)
def command(
    *,
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT",
            help="Files or glob patterns; with --center, under the agents' data folders.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The solution file to write.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="Start this many agent processes on loopback.")
    ] = None,
    allow_partial: Annotated[
        bool,
        typer.Option("--allow-partial", help="With --center: finish without a lost agent's data."),
    ] = False,
    force: Force = False,
    options: Options,
    resources: ResourceSettings,
    connection: Connection,
) -> None:
    """Solve for a station's gains: in this process, with --agents N, or on a --center.

    Exit status: 0 good, 1 could not finish, 2 bad input, 3 written but poor.
    """
    # A flag wins over a variable.
    overruled = agents is not None and connection.center == os.environ.get("PARACAL_CENTER")
    remote = connection.center is not None and not overruled
    check_output(output, "solution", force, () if remote else inputs)
    with (
        _tidy_on_sigterm(),
        connection.client() if remote else nullcontext() as client,
        progress_display() as monitor,
    ):
        run_calibration(
            tuple(inputs),
            output,
            options,
            resources,
            agents=agents,
            center=client,
            allow_partial=allow_partial,
            monitor=monitor,
        )
    with solution_outline(output) as solution:
        verdict = solution.verdict
        if as_json:
            lines = [json.dumps(solution.summary())]
        else:
            lines = list(map(printable, _describe(solution, output, remote)))
    print(*lines, sep="\n")
    raise typer.Exit(0 if verdict == "good" else 3)


@contextmanager
def _tidy_on_sigterm() -> Iterator[None]:
    """Unwind as on an error, so that no scratch file or agent process is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _describe(solution: Solution, output: Path, remote: bool) -> Iterator[str]:
    summary = solution.summary()
    slots = summary["slots"]
    low, high = solution.frequency_hz[[0, -1]] / 1e6
    band = f"{low:.6g}-{high:.6g}" if low < high else f"{low:.6g}"
    good = sum(slot["verdict"] == "good" for slot in slots)
    solved = [slot for slot in slots if slot["reference_antenna"] is not None]
    models = [
        slot["gain_model"] + (f" ({counted(slot['terms'], 'term')})" if slot["terms"] else "")
        for slot in solved
    ]
    sizes = ("antenna", "subband", "polarisation", "time")
    combined = summary["combined"]
    tally = f"{good} of {counted(len(slots), 'solve')} good"
    rows = [
        ("verdict", f"{solution.verdict} ({'combined gains; ' * bool(combined)}{tally})"),
        *(("reason", reason) for reason in solution.reasons),
        *_precision(summary),
        (
            "data",
            ", ".join(counted(summary[f"n_{size}s"], size) for size in sizes) + f", {band} MHz",
        ),
        ("gain model", _commonest(models)),
        ("reference", _commonest([f"antenna {slot['reference_antenna']}" for slot in solved])),
        ("calibrator", _commonest([slot["reference_source"] or "none" for slot in solved])),
    ]
    for polarisation in solution.station.polarisations:
        sets = combined["polarisations"] if combined else solved
        own = (slot for slot in sets if slot["polarisation"] == polarisation)
        names = _commonest([name for slot in own for name in slot["flagged_antennas"]])
        rows.append((f"flagged {polarisation}", names))
    rows += [("fault", fault) for fault in summary["faults"]]
    if summary["invalid_entries"]:
        rows.append(("left out", f"{summary['invalid_entries']} entries that are not finite"))
    rows += [("note", note) for note in solution.notes]
    cost = f"{solution.solve_seconds:.2f} s, {counted(solution.rounds, 'round')}"
    if solution.wire_bytes:
        cost += f", {solution.wire_bytes:,} bytes sent for {solution.data_bytes:,} of data"
    if not (remote or is_built()):
        cost += "; it would be faster if installed again with a C compiler"
    rows += [("solved in", cost), ("solution", str(output))]
    return (f"{label:<11} {text}" for label, text in rows)


def _precision(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if summary["phase_error_deg"] is None:
        return
    errors = [x["phase_error_deg"] for x in summary["slots"] if x["phase_error_deg"] is not None]
    text = (
        f"typical phase error {summary['phase_error_deg']:.2g}°, "
        f"beamforming efficiency {summary['beamforming_efficiency']:.2%}"
    )
    if len(errors) > 1:
        text += f" (single solves: {min(errors):.2g}-{max(errors):.2g}°)"
    yield "precision", text
    for own in (summary["combined"] or {}).get("polarisations", ()):
        slots = f"{own['slots_used']} of {counted(summary['n_times'], 'time slot')}"
        stretches = f"{own['stretches']} independent stretch{'es' * (own['stretches'] != 1)}"
        yield f"combined {own['polarisation']}", f"{slots}, in {stretches}"


def _commonest(values: list[str]) -> str:
    ranked = [value for value, _ in Counter(values).most_common()]
    more = len(ranked) - _MOST_NAMES
    return (", ".join(ranked[:_MOST_NAMES]) or "none") + (f" and {more} more" if more > 0 else "")
