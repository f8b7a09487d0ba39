"""The forward model: from the true sky, through antennas and receivers, to a covariance."""

from dataclasses import dataclass
from math import ceil, log2

import numpy as np

from paracal.simulation.station.fringes import direct_sum, fast_sum
from paracal.simulation.station.troubles import IONOSPHERE_HZ, InputFactor, Troubles
from paracal.simulation.station.true_sky import draw_sky, to_horizon
from paracal.simulation.truth import steering
from paracal.simulation.wishart import hermitian, sample_covariance
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Site
from paracal_common.model.signal_model import SPEED_OF_LIGHT, wavenumber
from paracal_common.sky.elements import Element, dipole_cosines, response

_HANDS = ((0, 0), (1, 1), (0, 1))
# The survey holds nothing that a longer baseline would see.
_LONGEST_WAVELENGTHS = 70.0
# The ionosphere's shifts are sums of waves with these periods.
_IONOSPHERE_PERIODS_S = np.geomspace(900, 10_000, 6)
# Interference favours the short-wave and FM bands, and one block of neighbouring subbands.
_BROADCAST_HZ = ((5e6, 27e6), (87.5e6, 108e6))
_INTERFERENCE_BLOCK_SHARE = 1 / 6
_INTERFERENCE_DB = (-10, 30)


@dataclass(frozen=True)
class Instrument:
    """A sound station. Its inputs are X and Y of each antenna in turn."""

    site: Site
    antenna_enu_m: Array
    element: Element
    frequency_hz: Array
    """(subband,), rising."""
    gain: Array
    """(subband, input)."""
    xy_phase_rad: Array
    """(subband,): a further phase of every Y input."""
    receiver_power: Array
    """(subband, input), in the correlator's units."""
    n_samples: int


class Observer:
    """One station under one sky. The seed decides every trouble's details, at any time."""

    def __init__(self, instrument: Instrument, troubles: Troubles, seed: int) -> None:
        self.instrument, self.troubles, self._seed = instrument, troubles, seed
        self.sky = draw_sky(seed, troubles.sky_error)
        self.antenna_enu_m = instrument.antenna_enu_m.copy()
        for antenna, offset_m in troubles.misplaced_m.items():
            self.antenna_enu_m[antenna] += offset_m
        self._spacing_m = np.linalg.norm(self.antenna_enu_m[:, None] - self.antenna_enu_m, axis=-1)
        longest = self._spacing_m.max() * instrument.frequency_hz[-1] / SPEED_OF_LIGHT
        if longest > _LONGEST_WAVELENGTHS:
            raise InputError(
                f"Cannot simulate baselines of {longest:.0f} wavelengths: the sky map ends at "
                f"{_LONGEST_WAVELENGTHS:.0f}. Ask for a smaller station or lower frequencies."
            )
        self._inputs = np.arange(2 * len(self.antenna_enu_m))
        self._alive = ~np.isin(self._inputs, troubles.dead_inputs)
        rng = np.random.default_rng([seed, 2])
        self._beam_terms = rng.normal(size=(2, 6))
        self._beam_terms *= troubles.beam_error / np.linalg.norm(self._beam_terms, axis=1)[:, None]
        n_shifts = 1 + len(self.sky.source_factor)
        self._ionosphere_rad = rng.uniform(0, 2 * np.pi, (n_shifts, 2, len(_IONOSPHERE_PERIODS_S)))
        self._burst_polarisation = np.exp(2j * np.pi * rng.uniform(size=len(troubles.bursts)))
        self.interfered = _interfered(instrument.frequency_hz, troubles.interfered_share, rng)
        self._coupling = self._draw_coupling(rng)

    def record(self, time_unix_s: float, subband: int, exact: bool = False) -> Array:
        """(input, input): what the correlator measures, or with `exact` its expectation."""
        frequency_hz = float(self.instrument.frequency_hz[subband])
        rng = np.random.default_rng([self._seed, 3, subband, round(1000 * abs(time_unix_s))])
        gain = self._receiver_gain(time_unix_s, subband)
        gain[1::2] *= np.exp(1j * self.instrument.xy_phase_rad[subband])
        receiver = self.instrument.receiver_power[subband]
        incident = self.sky_covariance(time_unix_s, frequency_hz)
        receiver_jy = np.median(receiver / abs(self.instrument.gain[subband]) ** 2)
        system_jy = float(incident[0, 0].real + receiver_jy)
        for field in self._transmissions(time_unix_s, subband, rng):
            # This sum is in double precision, or a strong transmitter would swamp the noise.
            incident = incident + system_jy * np.outer(field, field.conj())
        expected = self._through_antennas(incident, frequency_hz)
        expected *= np.outer(gain, gain.conj())
        power = expected.diagonal().real + receiver
        if self.troubles.coherences:
            coherence = abs(self._product(self.troubles.coherences, time_unix_s, frequency_hz))
            expected *= np.outer(coherence, coherence)
        np.fill_diagonal(expected, power)
        if exact:
            measured = hermitian(expected)
        else:
            measured = sample_covariance(expected, self.instrument.n_samples, rng, np.complex64)
        measured[~self._alive] = measured[:, ~self._alive] = 0
        return measured

    def true_gain(self, time_unix_s: float, subband: int) -> Array:
        """(input,), without the X-Y phase. It is NaN for an input that does not see the sky."""
        gain = self._receiver_gain(time_unix_s, subband)
        for number, turn_deg in self.troubles.turned_deg.items():
            gain[number] *= np.cos(np.radians(turn_deg))
        return np.where(self._alive & (gain != 0), gain, np.nan)

    def sky_covariance(self, time_unix_s: float, frequency_hz: float) -> Array:
        """(input, input) in Jy: the sky through the ionosphere and the common beam."""
        site, enu_m = self.instrument.site, self.antenna_enu_m
        # Coarse maps come in steps of half an octave, so that subbands can share them.
        wavelengths = max(self._spacing_m.max() * frequency_hz / SPEED_OF_LIGHT, 8.0)
        j2000, flux_jy = self.sky.diffuse(frequency_hz, 2 ** (ceil(2 * log2(wavelengths)) / 2))
        toward = to_horizon(j2000, site, time_unix_s)
        up = np.flatnonzero(toward[:, 2] > 0)
        toward = toward.T.take(up, axis=1).T
        hands = fast_sum(enu_m, toward, flux_jy[up] * self.beam(toward, frequency_hz), frequency_hz)

        j2000, flux_jy = self.sky.points(frequency_hz, time_unix_s)
        toward = to_horizon(j2000, site, time_unix_s)
        power = flux_jy * self.beam(toward, frequency_hz)
        shift = self.shifts_lm(time_unix_s) * (IONOSPHERE_HZ / frequency_hz) ** 2
        toward[:, :2] += shift[1:]
        hands += direct_sum(enu_m, toward, power, frequency_hz)
        tilt = np.exp(1j * wavenumber(np.array(frequency_hz)) * enu_m[:, :2] @ shift[0])
        hands *= np.outer(tilt, tilt.conj())

        covariance = np.empty((len(self._inputs),) * 2, np.complex64)
        covariance[::2, ::2], covariance[1::2, 1::2] = hands[:2]
        covariance[::2, 1::2] = covariance[1::2, ::2] = hands[2]
        return covariance

    def beam(self, toward: Array, frequency_hz: float) -> Array:
        """(hand, source): the true XX, YY and XY response toward (source, 3)."""
        element, toward = self.instrument.element, toward.astype(np.float32)
        errors = []
        for hand, terms in enumerate(self._beam_terms):
            u, v = dipole_cosines(element, hand, toward)
            # Each shape has an RMS of about one within the beam. The solver can fit only two.
            shapes = [2.2 * u, 2.2 * v, 6 * u * v, 4 * u**2 - 0.8, 4 * v**2 - 0.8]
            shapes.append(1.4 * np.cos(9 * toward[:, 2]))
            errors.append(np.exp(terms / 2 @ shapes))
        return np.array(
            [
                response(element, h, toward, frequency_hz) * errors[h[0]] * errors[h[1]]
                for h in _HANDS
            ]
        )

    def shifts_lm(self, time_unix_s: float) -> Array:
        """(1 + source, 2) at `IONOSPHERE_HZ`: the whole sky's shift, then each source's own."""
        waves = np.cos(2 * np.pi * time_unix_s / _IONOSPHERE_PERIODS_S + self._ionosphere_rad)
        shifts = waves.sum(axis=-1) * np.sqrt(2 / len(_IONOSPHERE_PERIODS_S))
        shifts[1:] /= 2
        return np.asarray(np.radians(self.troubles.ionosphere_deg) * shifts)

    def _receiver_gain(self, time_unix_s: float, subband: int) -> Array:
        frequency_hz = float(self.instrument.frequency_hz[subband])
        factor = self._product(self.troubles.gain_factors, time_unix_s, frequency_hz)
        return np.asarray(self.instrument.gain[subband] * factor)

    def _product(self, factors: tuple[InputFactor, ...], time_s: float, hz: float) -> Array:
        product = np.ones(len(self._inputs), complex)
        for factor in factors:
            product *= factor(time_s, hz, self._inputs)
        return product

    def _transmissions(self, time_s: float, subband: int, rng: np.random.Generator) -> list[Array]:
        """The (input,) fields of bursts and interference, in units of the system's noise."""
        frequency_hz = float(self.instrument.frequency_hz[subband])

        def field(toward: Array, power: float, voltages: Array | list[complex]) -> Array:
            phasors = steering(self.antenna_enu_m, toward[None], frequency_hz)[:, 0]
            return np.asarray(np.sqrt(power) * np.kron(phasors, voltages))

        fields = []
        for burst, y_voltage in zip(self.troubles.bursts, self._burst_polarisation, strict=True):
            power = burst.strength * 10 ** (rng.normal(0, burst.scatter_db) / 10)
            if not burst.span.holds(time_s, frequency_hz):
                continue
            if burst.azimuth_deg is not None:
                fields.append(field(_on_horizon(burst.azimuth_deg), power, [1, y_voltage]))
                continue
            j2000 = self.sky.points(frequency_hz, time_s)[0][-1:]
            sun = to_horizon(j2000, self.instrument.site, time_s)
            xx, yy, xy = self.beam(sun, frequency_hz)[:, 0]
            if xx + yy > 0:
                # Unpolarised light is the sum of two independent waves.
                powers, voltages = np.linalg.eigh(np.array([[xx, xy], [xy, yy]]) * 2 / (xx + yy))
                shift = self.shifts_lm(time_s)[[0, -1]].sum(axis=0)
                sun[0, :2] += shift * (IONOSPHERE_HZ / frequency_hz) ** 2
                waves = zip(abs(powers), voltages.T, strict=True)
                fields += [field(sun[0], power * share, wave) for share, wave in waves]
        if self.interfered[subband]:
            power = 10 ** (rng.uniform(*_INTERFERENCE_DB) / 10)
            y_voltage = np.exp(2j * np.pi * rng.uniform())
            fields.append(field(_on_horizon(rng.uniform(0, 360)), power, [1, y_voltage]))
        return fields

    def _through_antennas(self, covariance: Array, frequency_hz: float) -> Array:
        """Apply the troubles that mix one input's voltage into another's."""
        troubles = self.troubles
        if not (troubles.pattern_scatter or troubles.turned_deg or troubles.swapped_inputs):
            return covariance
        mixing = np.eye(len(self._inputs), dtype=complex)
        travel = np.exp(-1j * wavenumber(np.array(frequency_hz)) * self._spacing_m)
        for hand, coupling in enumerate(self._coupling):
            mixing[hand::2, hand::2] += coupling * travel
        azimuth_deg = np.array(self.instrument.element.dipole_azimuth_deg)
        for number, turn_deg in troubles.turned_deg.items():
            # A turned dipole sees a sum of what the antenna's two sound dipoles would see.
            antenna, hand = divmod(number, 2)
            pair = slice(2 * antenna, 2 * antenna + 2)
            mixing[number, pair] = np.cos(np.radians(azimuth_deg[hand] + turn_deg - azimuth_deg))
        for first, second in troubles.swapped_inputs:
            mixing[[first, second]] = mixing[[second, first]]
        return np.asarray(mixing @ covariance @ mixing.conj().T)

    def _draw_coupling(self, rng: np.random.Generator) -> Array:
        """(pol, antenna, antenna): the share of each neighbour's voltage that an antenna takes."""
        size = 1 / np.where(self._spacing_m > 0, self._spacing_m, np.inf)
        size *= self.troubles.pattern_scatter / np.linalg.norm(size, axis=1, keepdims=True)
        return np.asarray(size * np.exp(2j * np.pi * rng.uniform(size=(2, *size.shape))))


def _on_horizon(azimuth_deg: float) -> Array:
    return np.array([np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg)), 0.0])


def _interfered(frequency_hz: Array, share: float, rng: np.random.Generator) -> Array:
    """(subband,) bool."""
    n_subbands = len(frequency_hz)
    count = round(share * n_subbands)
    urge = rng.uniform(size=n_subbands)
    for low_hz, high_hz in _BROADCAST_HZ:
        urge[(frequency_hz > low_hz) & (frequency_hz < high_hz)] *= 1.1
    block_start = int(rng.uniform(0.35, 0.7) * n_subbands)
    urge[block_start : block_start + round(_INTERFERENCE_BLOCK_SHARE * count)] += 2
    return np.isin(np.arange(n_subbands), np.argsort(-urge)[:count])
