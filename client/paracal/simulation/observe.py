"""Turn a scenario into an observation."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paracal.simulation.draw import draw_truth
from paracal.simulation.scenario import make_scenario
from paracal.simulation.truth import Truth, add_truth
from paracal.simulation.wishart import hermitian, sample_covariance
from paracal_common.errors import InputError
from paracal_common.model.observation import ListedSky, Observation
from paracal_common.system.atomic import atomic_output


class Simulation(NamedTuple):
    """Simulated data, and the parameters that made them."""

    observation: Observation
    truth: Truth

    def write(self, path: str | Path) -> None:
        """Write an observation file that also holds the truth."""
        from paracal_common.inputs.readers.observation_file import write_observation

        with atomic_output(Path(path)) as scratch:
            write_observation(scratch, self.observation)
            add_truth(scratch, self.truth)


def simulate(preset: str = "paper", **settings: Any) -> Simulation:
    """Simulate `paper` or `ska-low`, with any field of `Scenario` changed by keyword."""
    scenario = make_scenario(preset, **settings)
    dtype = np.complex64 if scenario.precision == "single" else np.complex128
    matrices = (scenario.n_slots, scenario.n_polarisations, scenario.n_subbands)
    try:
        covariance = np.empty((*matrices, scenario.n_antennas, scenario.n_antennas), dtype)
    except MemoryError:
        raise InputError(
            "Cannot simulate this: the covariances do not fit in memory. "
            "Ask for fewer time slots, subbands or antennas."
        ) from None

    truth = draw_truth(scenario)
    for polarisation, subband in np.ndindex(matrices[1:]):
        expected = truth.covariance(polarisation, subband)
        rng = np.random.default_rng([scenario.seed, 3, polarisation, subband, scenario.n_samples])
        for slot in range(scenario.n_slots):
            covariance[slot, polarisation, subband] = (
                hermitian(expected)
                if scenario.exact
                else sample_covariance(expected, scenario.n_samples, rng, dtype)
            )

    listed = truth.n_calibrators
    observation = Observation(
        covariance=covariance,
        frequency_hz=truth.frequency_hz,
        antenna_enu_m=truth.antenna_enu_m,
        n_samples=truth.n_samples,
        sky=ListedSky(
            name=tuple(f"calibrator {q + 1}" for q in range(listed)),
            direction_lm=truth.direction_lm[:listed],
            power=truth.power[:, :listed],
        ),
        reference_frequency_hz=truth.reference_frequency_hz,
    )
    return Simulation(observation, truth)
