"""`paracal compare`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from paracal._outputs import check_output
from paracal.cli._force import Force
from paracal.cli._terminal import say
from paracal_common.system.printable import printable

_MOST_ROWS = 32
"""Of the table of inputs that moved. `--json` and the page list them all."""


def command(
    old: Annotated[
        Path, typer.Argument(metavar="OLD", help="A solution, LOFAR CalTable or H5parm.")
    ],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="Another, of the same station.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Also write an HTML page."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    tolerance_deg: Annotated[
        float, typer.Option(metavar="DEG", help="Name no input for a smaller change than this.")
    ] = 5.0,
    max_loss_percent: Annotated[
        float, typer.Option(metavar="P", help="A larger loss of beamforming efficiency matters.")
    ] = 5.0,
    sample_ns: Annotated[
        float | None,
        typer.Option(metavar="NS", help="The sampling interval. Default: LOFAR's or SKA-Low's."),
    ] = None,
    force: Force = False,
) -> None:
    """Say what changed between two sets of gains. Exit 3 if a change matters, and 0 if none."""
    from paracal._compare.command import compare

    if output is not None:
        check_output(output, "comparison", force, [old, new])
    summary = compare(
        old,
        new,
        output,
        tolerance_deg=tolerance_deg,
        max_loss_percent=max_loss_percent,
        sample_ns=sample_ns,
    )
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if output is not None:
        say(f"Wrote {output}")
    if as_json:
        print(json.dumps(summary, allow_nan=False))
    else:
        text = "\n".join(printable(line).rstrip() for line in _lines(summary))
        if sys.stdout.encoding == "ascii":
            text = text.replace("°", " deg").replace("–", "-")
        print(text)
    raise typer.Exit(3 if summary["reasons"] else 0)


def _lines(summary: dict[str, Any]) -> list[str]:
    from paracal._compare.summary import facts, move_rows

    entries = [("verdict", summary["verdict"]), *(("reason", x) for x in summary["reasons"])]
    lines = [f"{heading:<12}{text}" for heading, text in (*entries, *facts(summary).items())]
    if rows := move_rows(summary):
        shown, rest = rows[: _MOST_ROWS + 1], rows[_MOST_ROWS + 1 :]
        widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)) for row in shown)]
        lines += [f"and {len(rest)} more, which --json lists"] if rest else []
    return lines
