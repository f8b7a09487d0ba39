"""`paracal export`."""

import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from paracal._outputs import check_output
from paracal.cli._force import Force
from paracal.cli._terminal import say
from paracal_common.errors import InputError


class Format(StrEnum):
    caltable = "caltable"
    h5parm = "h5parm"


def command(
    solution: Annotated[
        Path, typer.Argument(metavar="SOLUTION.h5", help="Written by `paracal calibrate`.")
    ],
    format: Annotated[
        Format,
        typer.Option(help="caltable: 1/g, for a LOFAR station. h5parm: g, for DP3 and losoto."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="File to write.")],
    keep_poor: Annotated[
        bool, typer.Option("--keep-poor", help="Use poor time slots even if there are good ones.")
    ] = False,
    interpolate: Annotated[
        bool, typer.Option("--interpolate", help="Fill a CalTable between the solved subbands.")
    ] = False,
    force: Force = False,
) -> None:
    """Write a solution as a LOFAR CalTable or an H5parm."""
    from paracal._export.caltable import export_caltable
    from paracal._export.h5parm import export_h5parm
    from paracal._export.trust import ExportWarning

    if interpolate and format is not Format.caltable:
        raise InputError("--interpolate is for --format caltable: an H5parm has no empty rows.")
    check_output(output, format.value, force, [solution])
    with warnings.catch_warnings(record=True, action="always", category=ExportWarning) as caught:
        if format is Format.caltable:
            export_caltable(solution, output, keep_poor=keep_poor, interpolate=interpolate)
        else:
            export_h5parm(solution, output, keep_poor=keep_poor)
    say(f"Wrote {output}")
    for warning in caught or []:
        say(f"warning: {warning.message}")
