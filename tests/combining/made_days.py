"""Slots drawn straight from the model that combining assumes, with no solver in between."""

from dataclasses import dataclass

import numpy as np

from paracal_center.combining.snapshots import Series, Snapshot
from paracal_center.combining.table import make_table

LIGHT = 299_792_458.0
SAMPLE_S = 5e-9


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@dataclass
class MadeDay:
    truth: np.ndarray  # (subband, antenna)
    gain: np.ndarray  # (slot, subband, antenna)
    sigma: np.ndarray  # relative, as the slots state it
    time: np.ndarray
    frequency_hz: np.ndarray
    enu: np.ndarray
    toward: np.ndarray

    def slip(self, samples):
        return np.exp(-2j * np.pi * self.frequency_hz * samples * SAMPLE_S)[:, None]

    def table(self, **settings):
        def read(slot):
            gain, nothing = self.gain[slot], np.zeros(len(self.frequency_hz), bool)
            return Snapshot.of(gain, self.sigma[slot] * abs(gain), nothing, nothing, smooth=False)

        slots = np.arange(len(self.gain))
        sky = self.toward.__getitem__
        series = Series(read, slots, self.time, self.frequency_hz, self.enu, SAMPLE_S, False, sky)
        return make_table(series, **settings)

    def error(self, table):
        """Relative and complex, apart from each subband's common factor."""
        ratio = table.gain / self.truth
        middle = np.nanmedian(ratio.real, axis=1) + 1j * np.nanmedian(ratio.imag, axis=1)
        with np.errstate(invalid="ignore"):
            ratio = ratio / middle[:, None]
            return ratio / np.nanmean(ratio, axis=1, keepdims=True) - 1

    def pull(self, table):
        return rms(abs(self.error(table)) * abs(table.gain) / table.sigma)


def rms(values):
    return float(np.sqrt(np.nanmean(abs(values) ** 2)))


def made_day(
    seed=0, slots=24, subbands=8, antennas=48, step_s=3600, repeats=1, noise=0.03, lasting=0, tilt=0
):
    """Each of `slots` comes `repeats` times, a second apart, with the same `lasting` errors."""
    rng = np.random.default_rng(seed)
    frequency_hz = np.linspace(35e6, 75e6, subbands) + rng.uniform(-1e6, 1e6, subbands)
    enu = rng.uniform(-30, 30, (antennas, 3)) * [1, 1, 0]
    turns = np.outer(frequency_hz, rng.normal(0, 20e-9, antennas)) + rng.uniform(size=antennas)
    truth = rng.uniform(0.7, 1.3, antennas) * np.exp(-2j * np.pi * turns)
    time = (1.7e9 + step_s * np.arange(slots)[:, None] + np.arange(repeats)).ravel()
    shape = len(time), subbands, antennas
    error = lasting * complex_normal(rng, slots, 1, antennas).repeat(repeats, axis=0)
    error = error + noise * complex_normal(rng, *shape)
    gradient = tilt * rng.normal(size=(slots, 1, 2)).repeat(repeats, axis=0) @ enu[:, :2].T / 30
    common = np.exp(complex_normal(rng, len(time), subbands, 1))
    angle = 2 * np.pi * time / 86_164
    toward = np.column_stack(
        [0.5 * np.sin(angle), 0.4 - 0.4 * np.cos(angle), 0.7 + 0.25 * np.cos(angle)]
    )
    gain = truth * common * (1 + error) * np.exp(1j * gradient)
    sigma = np.full(shape, np.hypot(noise, lasting))
    return MadeDay(truth, gain, sigma, time, frequency_hz, enu, toward)
