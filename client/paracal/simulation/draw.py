"""Draw a scenario's station, sky and gains."""

import numpy as np
from numpy.random import Generator

from paracal.simulation.scenario import Scenario
from paracal.simulation.truth import Truth
from paracal_common.arrays import Array
from paracal_common.errors import InputError

# The paper's ten sources: two calibrators, then eight weak ones.
_CALIBRATOR_POWERS = (11000.0, 8100.0)
_WEAK_POWERS = (1420.0, 970.0, 325.0, 210.0, 210.0, 203.0, 175.0, 171.0)
_COEFFICIENT_SIGMA = 0.25
_DIRECTIONAL_SIGMA = 60**-0.5
_MAX_DRAWS = 10_000


def draw_truth(scenario: Scenario) -> Truth:
    """Sky, layout and gains have a stream each, so that resizing one leaves the others alone."""
    layout_rng, sky_rng, gain_rng = (np.random.default_rng([scenario.seed, i]) for i in range(3))
    frequency_hz = 1e6 * np.linspace(scenario.low_mhz, scenario.high_mhz, scenario.n_subbands)
    relative = frequency_hz / (1e6 * scenario.reference_mhz)
    direction_lm, shift_lm, directional_gain = _sources(scenario, sky_rng)

    inputs = (scenario.n_polarisations, scenario.n_antennas)
    scatter = gain_rng.normal(scale=_COEFFICIENT_SIGMA, size=(2, scenario.terms, *inputs))
    basis = np.vander(1 / relative - 1, scenario.terms, increasing=True)
    polynomial = np.einsum("fk,kxp->xfp", basis, 1 + scatter[0] + 1j * scatter[1])
    delay_s = 1e-9 * scenario.max_delay_ns * gain_rng.uniform(-1, 1, inputs)
    cables = np.exp(-2j * np.pi * frequency_hz[:, None] * delay_s[:, None, :])
    bandpass = _resonance(scenario.n_subbands, scenario.bandpass_db)
    noise_power = gain_rng.uniform(0.8, 1.2, polynomial.shape) * np.abs(bandpass[:, None]) ** 2

    spiral = scenario.layout == "spiral"
    places = (
        _spiral(scenario.n_antennas) if spiral else random_disc(scenario.n_antennas, layout_rng)
    )
    places = places * scenario.diameter_m / 2
    return Truth(
        frequency_hz=frequency_hz,
        reference_frequency_hz=1e6 * scenario.reference_mhz,
        antenna_enu_m=np.column_stack([places.real, places.imag, np.zeros(len(places))]),
        n_samples=float(scenario.n_samples),
        gain=bandpass[:, None] * cables * polynomial,
        noise_power=noise_power,
        terms=scenario.terms,
        delay_s=delay_s,
        bandpass=bandpass,
        n_calibrators=scenario.n_calibrators,
        direction_lm=direction_lm,
        shift_lm=shift_lm,
        directional_gain=directional_gain,
        power=np.outer(relative**scenario.spectral_index, _powers(scenario)),
    )


def _spiral(n_antennas: int) -> Array:
    """East + j north in the unit disc. With 60 antennas, LOFAR's Initial Test Station."""
    step, arm = np.divmod(np.arange(n_antennas), 5)
    outward = step / max(step[-1], 1)
    radius = (23.4 / 97.8) ** (1 - outward)
    return np.asarray(radius * np.exp(1j * np.radians(72 * arm + 11 * 8.735 * outward)))


def random_disc(n_antennas: int, rng: Generator) -> Array:
    """East + j north in the unit disc, at random but never touching."""
    spacing = 1.2 / np.sqrt(n_antennas)  # Covers 36% of the disc; random packing jams at 55%.
    places = np.empty(0, complex)
    while len(places) < n_antennas:
        place = _in_unit_disc(rng)
        if np.all(np.abs(places - place) > spacing):
            places = np.append(places, place)
    return places


def _in_unit_disc(rng: Generator) -> complex:
    return complex(np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform()))


def _sources(scenario: Scenario, rng: Generator) -> tuple[Array, Array, Array]:
    """Nominal directions, shifts and directional gains; every source stays up in every subband."""
    largest_stretch = (scenario.reference_mhz / scenario.low_mhz) ** 2
    separation = min(0.3, 0.7 / np.sqrt(scenario.n_calibrators))
    directions: list[complex] = []
    shifts: list[complex] = []
    gains: list[float] = []
    for _ in range(_MAX_DRAWS):
        calibrator = len(directions) < scenario.n_calibrators
        direction = (0.7 if calibrator else 0.9) * _in_unit_disc(rng)
        shift = scenario.max_shift * complex(*rng.uniform(-1, 1, 2))
        voltage = 1 + np.sqrt(3) * _DIRECTIONAL_SIGMA * complex(*rng.uniform(-1, 1, 2))
        if not directions:
            shift, voltage = 0, 1
        crowded = calibrator and any(abs(direction - other) < separation for other in directions)
        if crowded or abs(direction + shift * largest_stretch) > 0.95:
            continue
        directions.append(direction)
        shifts.append(shift)
        gains.append(abs(voltage) ** 2)
        if len(directions) == scenario.n_calibrators + scenario.n_weak_sources:
            as_lm = np.array([directions, shifts], complex).view(float).reshape(2, -1, 2)
            return as_lm[0], as_lm[1], np.array(gains, float)
    raise InputError(
        "Cannot simulate this: the shifts carry sources below the horizon in the lowest subband. "
        "Lower max_shift or reference_mhz."
    )


def _powers(scenario: Scenario) -> Array:
    """(source,) at the reference frequency. Past the paper's list they fall as source counts do."""

    def continued(listed: tuple[float, ...], count: int) -> list[float]:
        ranks = range(len(listed) + 1, count + 1)
        return [*listed[:count], *(listed[-1] * (len(listed) / n) ** (2 / 3) for n in ranks)]

    powers = np.array(
        continued(_CALIBRATOR_POWERS, scenario.n_calibrators)
        + continued(_WEAK_POWERS, scenario.n_weak_sources)
    )
    return np.asarray(scenario.sky_power * powers / powers.sum())


def _resonance(n_subbands: int, height_db: float) -> Array:
    """(subband,): one in mid-band, and `height_db` lower in power at the edges."""
    detuning = np.linspace(-1, 1, n_subbands) * np.sqrt(10 ** (height_db / 10) - 1)
    return np.asarray(1 / (1 + 1j * detuning))
