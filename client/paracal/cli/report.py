"""`paracal report`."""

from pathlib import Path
from typing import Annotated

import typer

from paracal._outputs import check_output
from paracal.cli._force import Force
from paracal.cli._terminal import say


def command(
    solution: Annotated[
        Path, typer.Argument(metavar="SOLUTION.h5", help="Written by `paracal calibrate`.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: SOLUTION.html."),
    ] = None,
    slot: Annotated[
        list[int] | None,
        typer.Option(
            metavar="N",
            help="Time slot to show in detail, from 0; may be repeated. "
            "Default: a few of the good ones and a few of the poor.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Write one self-contained HTML page that shows whether to trust a solution."""
    from paracal._report.page import write_report

    output = output or solution.parent / f"{solution.stem}.html"
    check_output(output, "report", force, [solution])
    write_report(solution, output, slots=slot)
    say(f"Wrote {output}")
