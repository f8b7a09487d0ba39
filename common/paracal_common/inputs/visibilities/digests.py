"""Hashes of a few rows of every integration, by which copies and changes are recognised."""

from typing import NamedTuple

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.visibilities.index import Subbands, Times
from paracal_common.inputs.visibilities.source import Rows, pieces

_MIDDLE_ROWS = 8
_VALUES_AT_ONCE = 2**16
_MIXER = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio: multiplying by it spreads each bit over the higher ones."""


class Digests(NamedTuple):
    of_subbands: Array
    of_samples: Array


def _mixed(words: Array) -> Array:
    words = words * _MIXER
    return np.asarray((words ^ (words >> np.uint64(32))) * _MIXER)


def _of_channels(rows: Rows, every: Array, band: int, n_channels: int, n_antennas: int) -> Array:
    """(channel,); zero where the sample is blank. In the usual order, the first rows touch every
    antenna. The middle ones stand in if the first antenna is off."""
    middle = every[max(len(every) // 2, n_antennas) :][:_MIDDLE_ROWS]
    size, done = max(_VALUES_AT_ONCE // n_channels, 1), 0
    hashes, filled = np.zeros(n_channels, np.uint64), np.zeros(n_channels, bool)
    for part in (*pieces(every[:n_antennas], size), *pieces(middle, size)):
        data, _, flag = rows.values(part, band, slice(0, n_channels))
        words = np.ascontiguousarray(data, np.complex64).view(np.uint64) + flag
        places = done + np.arange(len(part) * data.shape[2], dtype=np.uint64)
        hashes += _mixed(words + _mixed(places.reshape(len(part), 1, -1))).sum(axis=(0, 2))
        filled |= (np.isfinite(data) & (data != 0)).any(axis=(0, 2))
        done += len(places)
    return hashes * filled


def digests(rows: Rows, times: Times, subbands: Subbands, time_unix_s: Array) -> Digests:
    hashes = np.zeros(time_unix_s.shape, np.uint64)
    for slot, bands in enumerate(times.slots):
        for band, integrations in bands.items():
            own = subbands.band == band
            n_channels = int(subbands.stop[own][-1])
            for each in integrations:
                found = _of_channels(
                    rows, each.rows(), band, n_channels, len(times.antenna_numbers)
                )
                summed = np.add.reduceat(found, subbands.start[own])
                hashes[slot, own] = _mixed(hashes[slot, own]) + summed
    of_subbands = list(map(matrices.digest, hashes.T, subbands.frequency_hz, time_unix_s.T))
    return Digests(np.array(of_subbands), (hashes >> np.uint64(32)).astype(np.uint32))
