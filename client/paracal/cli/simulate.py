"""`paracal simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from paracal._outputs import check_output
from paracal.cli._flags import with_options
from paracal.cli._force import Force
from paracal.cli._terminal import say
from paracal.simulation import simulate
from paracal.simulation.scenario import Scenario


@with_options(Scenario)
def command(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="The observation file to write.")
    ],
    options: Scenario,
    preset: Annotated[
        str, typer.Option(metavar="paper|ska-low", help="The scenario that other flags change.")
    ] = "paper",
    force: Force = False,
) -> None:
    """Write a simulated observation, with its true parameters in the same file.

    The defaults shown are those of the paper's scenario.
    """
    check_output(output, "simulation", force)
    simulation = simulate(preset, **options.model_dump(exclude_unset=True))
    simulation.write(output)
    covariance = simulation.observation.covariance
    say(
        f"Wrote {output}: (time, pol, subband, antenna) = {covariance.shape[:4]}, "
        f"{covariance.nbytes / 1e6:.1f} MB."
    )
