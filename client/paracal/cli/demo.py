"""`paracal demo`."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import paracal
from paracal._network import local_network
from paracal._tables import PARAMETER_LABELS, markdown_table
from paracal.bounds import bound
from paracal.cli._terminal import say
from paracal.simulation import measure_errors, simulate
from paracal_common.inputs.readers.observation_file import write_observation
from paracal_common.model.observation import Observation

_AGENTS = 3


def command(
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides the sky and gains.")] = 0,
) -> None:
    """Calibrate the paper's scenario with a center and three agents, and print the errors.

    All four are processes that talk gRPC on loopback. Each agent holds a third of the subbands.
    """
    observation, truth = simulate(seed=seed)
    n_subbands, n_antennas = truth.gain.shape[1:]
    n_unlisted = len(truth.directional_gain) - truth.n_calibrators
    say(
        f"Simulated {n_antennas} antennas, {n_subbands} subbands of {truth.n_samples:.0f} samples, "
        f"{truth.n_calibrators} calibrators and {n_unlisted} unlisted sources."
    )
    with tempfile.TemporaryDirectory(prefix="paracal-demo-") as scratch:
        folders = [Path(scratch, f"agent-{index}") for index in range(_AGENTS)]
        for index, folder in enumerate(folders):
            folder.mkdir()
            share = _subbands(observation, slice(index, None, _AGENTS))
            write_observation(folder / f"share-{index}.h5", share)
        with local_network(folders) as address:
            say(f"Started a center on {address}, and {_AGENTS} agents.")
            solution = paracal.calibrate("share-*.h5", center=address)

    errors = measure_errors(solution, truth).rms()
    least = bound(truth).multi_wavelength.rms()
    rows = [
        [label, errors[kind], least[kind], errors[kind] / least[kind]]
        for kind, label in PARAMETER_LABELS.items()
    ]
    print(markdown_table(["", "RMS error", "Cramér-Rao bound", "ratio"], rows))
    print("\nShifts and directional gains are one calibrator's, so their ratios scatter widely.")
    slot = solution.summary()["slots"][0]
    print(
        f"Chose the {slot['gain_model']} model with {slot['terms']} terms (true: {truth.terms}), "
        f"and found {slot['weak_sources']} of the unlisted sources.\n"
        f"Verdict: {solution.verdict}, after {solution.rounds} rounds and "
        f"{solution.solve_seconds:.1f} s."
    )
    if solution.verdict != "good":
        say("\n".join(solution.reasons))
        raise typer.Exit(3)


def _subbands(observation: Observation, which: slice) -> Observation:
    sky = observation.sky
    return replace(
        observation,
        covariance=observation.covariance[:, :, which],
        frequency_hz=observation.frequency_hz[which],
        sky=sky and replace(sky, power=sky.power[which]),
    )
