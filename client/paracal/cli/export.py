"""`paracal export`."""

import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import paracal
from paracal._outputs import check_output
from paracal.cli._force import Force
from paracal.cli._terminal import say
from paracal_common.errors import InputError


class Format(StrEnum):
    caltable = "caltable"
    h5parm = "h5parm"
    calh5 = "calh5"
    calfits = "calfits"


def command(
    solution: Annotated[
        Path, typer.Argument(metavar="SOLUTION.h5", help="Written by `paracal calibrate`.")
    ],
    format: Annotated[
        Format,
        typer.Option(
            help="caltable: 1/g, for a LOFAR station. h5parm: g, for DP3 and losoto. "
            "calh5, calfits: g, for pyuvdata."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="File to write.")],
    keep_poor: Annotated[
        bool, typer.Option("--keep-poor", help="Use poor time slots even if there are good ones.")
    ] = False,
    interpolate: Annotated[
        bool, typer.Option("--interpolate", help="Fill a CalTable between the solved subbands.")
    ] = False,
    xy_phase: Annotated[
        bool, typer.Option("--xy-phase", help="Turn the Y gains by the measured X-Y phase.")
    ] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="If the verdict is poor, write nothing and exit 3.")
    ] = False,
    force: Force = False,
) -> None:
    """Write a solution as a LOFAR CalTable, an H5parm, or a calh5 or calfits file."""
    choices = {"keep_poor": keep_poor, "xy_phase": xy_phase}
    if format is Format.caltable:
        choices["interpolate"] = interpolate
    elif interpolate:
        raise InputError("--interpolate is for --format caltable: no other has empty rows.")
    check_output(output, format.value, force, [solution])
    if strict:
        _stop_if_poor(solution, output)
    export = getattr(paracal, f"export_{format.value}")
    category = paracal.ExportWarning
    with warnings.catch_warnings(record=True, action="always", category=category) as caught:
        export(solution, output, **choices)
    say(f"Wrote {output}")
    for warning in caught or []:
        say(f"warning: {warning.message}")


def _stop_if_poor(path: Path, output: Path) -> None:
    from paracal_common.solution.file import solution_outline

    with solution_outline(path) as solution:
        verdict, reasons = solution.verdict, solution.reasons
    if verdict != "good":
        say("\n  ".join([f"{path}: the verdict is poor, so {output} is not written.", *reasons]))
        raise typer.Exit(3)
