"""`paracal bound`."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer

from paracal._tables import PARAMETER_LABELS, markdown_table
from paracal.bounds import bound
from paracal.cli._flags import with_options
from paracal.simulation import measure_errors, read_truth
from paracal.simulation.draw import draw_truth
from paracal.simulation.scenario import Scenario, make_scenario
from paracal_common.errors import InputError


@with_options(Scenario)
def command(
    options: Scenario,
    observation: Annotated[
        Path | None, typer.Argument(help="A file from `paracal simulate`.", show_default=False)
    ] = None,
    solution: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also show this solution's actual errors.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    preset: Annotated[
        str | None,
        typer.Option(metavar="paper|ska-low", help="The scenario that other flags change."),
    ] = None,
) -> None:
    """Print the least RMS errors that an unbiased calibration can have.

    Give a simulated file, or describe a scenario with the flags of `paracal simulate`.
    """
    settings = options.model_dump(exclude_unset=True)
    if observation is None:
        truth = draw_truth(make_scenario(preset or "paper", **settings))
    elif settings or preset:
        raise InputError(f"{observation}: it holds its own scenario. Give the file or the flags.")
    else:
        truth = read_truth(observation)

    columns = {}
    if solution is not None:
        from paracal_common.solution.file import read_solution

        solved = read_solution(solution)
        try:
            columns["error"] = measure_errors(solved, truth).rms()
        except InputError as error:
            raise InputError(f"{solution}: {error}") from None
    bounds = bound(truth)
    columns["multi_wavelength"] = bounds.multi_wavelength.rms()
    columns["mono_wavelength"] = bounds.mono_wavelength.rms()

    if as_json:
        plain = {
            name: {kind: None if math.isnan(value) else value for kind, value in column.items()}
            for name, column in columns.items()
        }
        print(json.dumps(plain))
        return
    header = ["RMS", *(name.replace("_wavelength", "-wavelength bound") for name in columns)]
    rows = (
        [label, *(column[kind] for column in columns.values())]
        for kind, label in PARAMETER_LABELS.items()
    )
    print(markdown_table(header, rows))
