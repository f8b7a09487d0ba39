"""`paracal study`."""

from pathlib import Path
from typing import Annotated

import typer

from paracal._outputs import check_output
from paracal.cli._force import Force
from paracal.cli._terminal import say
from paracal_common.errors import InputError

_DEFAULT_TRIALS = 40
_PAPER_TRIALS = (500, 200)
_FIGURES = ("convergence", "wavelength", "samples")


def command(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Folder for tables and figures.")
    ] = Path("study"),
    trials: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help=f"Skies for each point. Default: {_DEFAULT_TRIALS}."),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run the paper's 500 and 200 trials.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The first sky's seed.")] = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes. Default: one for each core.")
    ] = None,
    force: Force = False,
) -> None:
    """Reproduce the paper's experiments, and say which of its claims hold.

    Writes study.md and three figures, and prints the tables.
    """
    from paracal._study.convergence import trace_convergence
    from paracal._study.experiments import run_experiments
    from paracal._study.write_up import write_study

    if full and trials:
        raise InputError("--full sets the number of trials itself. Give --full or --trials.")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{output}: cannot be a folder ({error.strerror}). Choose another."
        ) from None
    check_output(output / "study.md", "study", force)
    for figure in _FIGURES:
        check_output(output / f"study-{figure}.png", "figure", force)
    counts = _PAPER_TRIALS if full else (trials or _DEFAULT_TRIALS,) * 2
    results = run_experiments(seed, *counts, workers)
    made_by = f"paracal study {'--full' if full else f'--trials {counts[0]}'} --seed {seed}"
    print(write_study(output, made_by, trace_convergence(seed), results), end="")
    say(f"Wrote {output / 'study.md'} and its figures.")
