"""A station simulated straight from the signal model, sharing no code with solver or simulator."""

from dataclasses import dataclass, replace

import numpy as np

import paracal

LIGHT = 299_792_458.0


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@dataclass
class Toy:
    rng: np.random.Generator
    frequency_hz: np.ndarray
    reference_hz: float
    enu: np.ndarray
    gain: np.ndarray  # (subband, antenna)
    noise: np.ndarray
    direction: np.ndarray  # (source, 2); the first `listed` are told to the solver
    shift: np.ndarray
    power: np.ndarray  # (source,), at the reference frequency
    directional_gain: np.ndarray
    listed: int
    n_samples: int

    def steering(self, subband, lm):
        toward = np.append(lm, np.sqrt(max(1 - lm @ lm, 0)))
        return np.exp(2j * np.pi * self.frequency_hz[subband] / LIGHT * self.enu @ toward)

    def listed_power(self):
        return self.power * (self.frequency_hz[:, None] / self.reference_hz) ** -1.5

    def true_covariance(self, subband):
        relative = self.frequency_hz[subband] / self.reference_hz
        total = np.diag(self.noise[subband]).astype(complex)
        for source, power in enumerate(self.listed_power()[subband]):
            lm = self.direction[source] + self.shift[source] / relative**2
            response = self.gain[subband] * self.steering(subband, lm)
            strength = power * self.directional_gain[source] * relative**2
            total += strength * np.outer(response, response.conj())
        return total

    def sample(self, covariance):
        """A Wishart draw, by Bartlett's decomposition."""
        size = len(covariance)
        triangle = np.tril(complex_normal(self.rng, size, size), -1)
        triangle += np.diag(np.sqrt(self.rng.gamma(self.n_samples - np.arange(size))))
        root = np.linalg.cholesky(covariance) @ triangle
        return root @ root.conj().T / self.n_samples

    def covariances(self, exact=False):
        matrices = [self.true_covariance(subband) for subband in range(len(self.gain))]
        return np.array(matrices if exact else [self.sample(matrix) for matrix in matrices])

    def observation(self, covariance=None):
        covariance = self.covariances() if covariance is None else covariance
        sky = paracal.ListedSky(
            tuple(f"S{index}" for index in range(self.listed)),
            self.direction[: self.listed],
            self.listed_power()[:, : self.listed],
        )
        return paracal.Observation(
            covariance.reshape(-1, 1, *covariance.shape[-3:]),
            self.frequency_hz,
            self.enu,
            self.n_samples,
            sky,
            self.reference_hz,
        )

    def times(self, factor):
        return replace(self, gain=self.gain * factor)

    def with_delays(self, delay_s):
        return self.times(np.exp(-2j * np.pi * np.outer(self.frequency_hz, delay_s)))

    def with_bandpass(self, decibels):
        across = np.linspace(-1, 1, len(self.gain))[:, None]
        amplitude = 10 ** (decibels / 20 / (1 + (across - 0.3) ** 2 * 20))
        return replace(self, gain=self.gain * amplitude, noise=self.noise * amplitude**2)

    def error(self, solution, slot=0):
        """(subband, antenna): the gain's error, apart from each subband's common phase."""
        return gain_error(solution.gain[slot, 0], self.gain)

    def pull(self, solution, slot=0):
        """RMS of the actual error over the stated one."""
        return rms(np.abs(self.error(solution, slot)) / solution.gain_sigma[slot, 0])


def gain_error(gain, truth):
    common = np.nansum(gain.conj() * truth, axis=-1, keepdims=True)
    return gain * np.exp(1j * np.angle(common)) - truth


def rms(values):
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))


def make_toy(
    seed=0,
    antennas=32,
    subbands=12,
    band_mhz=(30, 70),
    listed=3,
    unlisted=0,
    terms=2,
    spread=0.15,
    max_shift=0.02,
    sky=0.05,
    n_samples=2**16,
    radius_m=35,
    height_m=0.0,
):
    rng = np.random.default_rng(seed)
    frequency_hz = np.linspace(*band_mhz, subbands) * 1e6
    ground = radius_m * np.sqrt(rng.random(antennas)) * np.exp(2j * np.pi * rng.random(antennas))
    enu = np.column_stack([ground.real, ground.imag, height_m * rng.normal(size=antennas)])
    wavelength = frequency_hz.mean() / frequency_hz
    basis = np.linalg.qr(np.vander(wavelength - 1, terms, increasing=True))[0] * np.sqrt(subbands)
    gain = 1 + basis @ (spread * complex_normal(rng, basis.shape[1], antennas))
    count, places = listed + unlisted, []
    while len(places) < count:
        place = rng.uniform(-0.75, 0.75, 2)
        if place @ place < 0.75**2 and all(np.hypot(*(place - p)) > 0.25 for p in places):
            places.append(place)
    power = np.append(rng.uniform(0.4, 1, listed), rng.uniform(0.03, 0.12, unlisted))
    shift = rng.uniform(-max_shift, max_shift, (count, 2))
    directional_gain = rng.uniform(0.7, 1.3, count)
    shift[0], directional_gain[0], power[0] = 0, 1, 1
    return Toy(
        rng,
        frequency_hz,
        float(frequency_hz.mean()),
        enu,
        gain,
        rng.uniform(0.8, 1.2, gain.shape),
        np.array(places),
        shift,
        sky * power / power.sum(),
        directional_gain,
        listed,
        n_samples,
    )
