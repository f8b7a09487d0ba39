"""Internal: a whole LOFAR ACC sweep in receiver mode 3, with a real station's troubles."""

import warnings
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import erfa
import numpy as np
from scipy.special import spherical_jn

from paracal.simulation.errors import align_phase
from paracal.simulation.radio_sky import PIVOT_HZ, Population, bright_sources, unlisted_sky
from paracal.simulation.truth import SPEED_OF_LIGHT, steering
from paracal.simulation.wishart import sample_covariance
from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.system.atomic import atomic_output

N_SUBBANDS = 512
SUBBAND_HZ = 195_312.5
FREQUENCY_HZ = SUBBAND_HZ * np.arange(N_SUBBANDS)
_END = datetime(2023, 7, 11, 22, 20, 42, tzinfo=UTC)
_BACKGROUND_JY = 8e5
_RECEIVER_JY = 4e4
_COUNTS_PER_JY = 50.0


@dataclass(frozen=True)
class Sweep:
    """A written ACC file and its truth."""

    path: Path
    time_unix_s: Array
    """(subband,)."""
    gain: Array
    """(pol, subband, antenna): the table, the cables and the bandpass; NaN for a dead input."""
    cable_delay_s: Array
    """(antenna,): added to the table's own delays."""
    interfered: Array
    """(subband,) bool."""
    sky: list[Population]

    def phase_errors_deg(self, gain: Array) -> Array:
        """Errors of (pol, subband, antenna) gains over 31-78 MHz, apart from the common phases."""
        band = (FREQUENCY_HZ >= 31e6) & (FREQUENCY_HZ <= 78e6)
        turn = np.exp(1j * (np.angle(gain) - np.angle(self.gain))[:, band])
        return np.asarray(np.angle(align_phase(turn, np.ones(1)), deg=True))


def international_field(station: str) -> tuple[Array, Site]:
    """An international station's (antenna, 3) east, north, up LBA positions, and its site."""
    from lofarantpos.db import LofarAntennaDatabase

    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        database = LofarAntennaDatabase()  # It leaves its tables open.
    centre = database.phase_centres[f"{station}LBA"]
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, centre)
    up = erfa.s2c(longitude, latitude)
    east = erfa.s2c(longitude + np.pi / 2, 0)
    axes = np.column_stack([east, np.cross(up, east), up])
    site = Site(float(np.degrees(latitude)), float(np.degrees(longitude)), float(height_m))
    return (database.antenna_etrs(f"{station}LBA") - centre) @ axes, site


def synthetic_table(n_inputs: int, seed: int = 0) -> Array:
    """(subband, RCU) gains like a real table's: a flat amplitude and a linear phase."""
    amplitude, phase, delay = np.random.default_rng(seed).normal(size=(3, n_inputs))
    turns = FREQUENCY_HZ[:, None] * 4e-9 * delay
    return np.asarray(np.exp(0.08 * amplitude + 0.2j * phase - 2j * np.pi * turns))


def simulate_acc(
    folder: Path,
    antenna_enu_m: Array,
    site: Site,
    table_gain: Array,
    *,
    seed: int = 0,
    end: datetime = _END,
    dead_rcus: tuple[int, ...] = (73, 171),
) -> Sweep:
    """Write a sweep that ends at `end`. `table_gain` is (subband, RCU): one over a CalTable."""
    rng = np.random.default_rng(seed)
    n_antennas = len(antenna_enu_m)
    n_inputs = 2 * n_antennas
    sky = [bright_sources(), *unlisted_sky(rng)]
    time_unix_s = end.timestamp() - N_SUBBANDS + 0.5 + np.arange(N_SUBBANDS)
    long_cable = rng.permutation(n_antennas) < n_antennas // 8
    cable_delay_s = long_cable * rng.uniform(50e-9, 400e-9, n_antennas)
    cables = np.exp(-2j * np.pi * FREQUENCY_HZ[:, None] * cable_delay_s.repeat(2))
    gain = table_gain * cables * _bandpass()[:, None] * np.sqrt(_COUNTS_PER_JY)
    receiver = _RECEIVER_JY * _COUNTS_PER_JY * rng.uniform(0.8, 1.25, n_inputs)
    alive = ~np.isin(np.arange(n_inputs), dead_rcus)
    interfered = _interfered_subbands(rng)

    path = folder / f"{end.astimezone(UTC):%Y%m%d_%H%M%S}_acc_512x{n_inputs}x{n_inputs}.dat"
    with atomic_output(path) as scratch, scratch.open("wb") as file:
        for f, frequency_hz in enumerate(FREQUENCY_HZ):
            incident = sky_covariance(sky, antenna_enu_m, site, time_unix_s[f], frequency_hz)
            if interfered[f]:
                incident += incident[0, 0].real * _interferer(antenna_enu_m, frequency_hz, rng)
            expected = incident * np.outer(gain[f], gain[f].conj()) + np.diag(receiver)
            sample = sample_covariance(expected, int(SUBBAND_HZ), rng) * np.outer(alive, alive)
            file.write(sample.astype("<c16").tobytes())

    by_polarisation = np.where(alive, gain, np.nan).reshape(N_SUBBANDS, n_antennas, 2)
    gain = by_polarisation.transpose(2, 0, 1)
    return Sweep(path, time_unix_s, gain, cable_delay_s, interfered, sky)


def _bandpass() -> Array:
    """(subband,): a dipole resonant at 58 MHz, behind a 10-90 MHz filter."""
    f = np.maximum(FREQUENCY_HZ, SUBBAND_HZ)
    resonance = 1 / (1 + 4j * (f / 58e6 - 58e6 / f))
    return np.asarray(resonance / np.sqrt(1 + (10e6 / f) ** 12 + (f / 88e6) ** 40))


def sky_covariance(
    sky: list[Population], antenna_enu_m: Array, site: Site, time_unix_s: float, frequency_hz: float
) -> Array:
    """(RCU, RCU) in Jy, seen by crossed dipoles at 45° to north over a ground plane."""
    relative = max(frequency_hz, 10e6) / PIVOT_HZ
    spacing_m = np.linalg.norm(antenna_enu_m[:, None] - antenna_enu_m, axis=-1)
    wavelengths = spacing_m * frequency_hz / SPEED_OF_LIGHT
    # An even glow, under a beam that falls as the cosine squared of the zenith angle.
    glow = spherical_jn(0, 2 * np.pi * wavelengths) + spherical_jn(2, 2 * np.pi * wavelengths)
    background = _BACKGROUND_JY * relative**-0.55 * glow
    covariance = np.kron(background, np.eye(2)).astype(complex)
    for population in sky:
        toward = population.directions(site, time_unix_s)
        up = toward[:, 2] > 0
        toward = toward[up]
        flux_jy = (population.flux_jy * relative**population.spectral_index)[up]
        response = steering(antenna_enu_m, toward, frequency_hz)
        resolved = np.exp(-2 * (np.pi * population.sigma_rad * wavelengths) ** 2)
        for x, dipole in enumerate(np.array([[1, 1, 0], [1, -1, 0]]) / np.sqrt(2)):
            beam = toward[:, 2] * (1 - 0.5 * (toward @ dipole) ** 2)
            covariance[x::2, x::2] += resolved * ((response * flux_jy * beam) @ response.conj().T)
    return covariance


def _interfered_subbands(rng: np.random.Generator) -> Array:
    """A fifth of the band: some short wave, some FM, a 3 MHz block, and lines anywhere."""
    subband = np.arange(N_SUBBANDS)
    broadcast = (FREQUENCY_HZ > 5e6) & (FREQUENCY_HZ < 27e6) | (FREQUENCY_HZ > 87.5e6)
    start = rng.integers(180, 370)
    block = (subband >= start) & (subband < start + 16)
    urge = rng.uniform(size=N_SUBBANDS) * np.where(broadcast, 1.1, 1) + 2 * block
    return np.isin(subband, np.argsort(-urge)[: N_SUBBANDS // 5])


def _interferer(antenna_enu_m: Array, frequency_hz: float, rng: np.random.Generator) -> Array:
    """(RCU, RCU): a polarised transmitter on the horizon, 0.1 to 1000 times the whole sky."""
    azimuth, angle = rng.uniform(0, 2 * np.pi, 2)
    toward = np.array([[np.sin(azimuth), np.cos(azimuth), 0]])
    field = np.kron(steering(antenna_enu_m, toward, frequency_hz)[:, 0], [1, np.exp(1j * angle)])
    return np.asarray(10 ** rng.uniform(-1, 3) * np.outer(field, field.conj()))
