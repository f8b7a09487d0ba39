"""Correlations of a residual covariance with dictionaries of directions (Algorithm 1.3)."""

from itertools import groupby

import numpy as np

from paracal_agent.kernels import kernels
from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, steering, unit_vectors
from paracal_common.steps.messages import Entries, SkyGrid

_COLUMN_ENTRIES = 2**19
# Baselines go to the nearest cell of a grid this much finer than the field needs, which costs a
# tenth of the response at the field's edge.
_PADDING = 2


def beam_correlations(
    residual: Array, wavenumbers: Array, direction_lm: Array, antenna_enu_m: Array
) -> Array:
    """(subband, direction): aᴴ residual a, for (subband, direction, 2) directions."""
    subbands, directions, _ = direction_lm.shape
    batch = max(1, _COLUMN_ENTRIES // (subbands * len(antenna_enu_m)))
    result = np.empty((subbands, directions))
    for start in range(0, directions, batch):
        chosen = unit_vectors(direction_lm[:, start : start + batch])
        columns = steering(wavenumbers, chosen, antenna_enu_m)
        result[:, start : start + batch] = np.vecdot(columns, columns @ residual.mT).real
    return result


def _fast_length(least: int) -> int:
    lengths = (factor << power for factor in (4, 5, 6, 7) for power in range(12))
    return min(length for length in lengths if length >= least)


def gridded_image(
    half: Array,
    gain: Array,
    wavenumbers: Array,
    antenna_enu_m: Array,
    centre_lm: Array,
    pixel: float,
    half_width: int,
) -> Array:
    """(m, l): nearly Σ eᴴ half e over rows, on a square of pixels, by gridding and one FFT.

    e is the (row, antenna) `gain` times a pixel's steering vector.
    """
    size, centre = _fast_length(2 * _PADDING * half_width), unit_vectors(centre_lm)
    towards = phasors(np.outer(wavenumbers, antenna_enu_m @ centre).astype(half.dtype))
    tilt = centre[:2] / max(centre[2], 0.1)
    ground = antenna_enu_m[:, :2] - antenna_enu_m[:, 2:] * tilt
    cells = ground * (wavenumbers * (pixel * size / (2 * np.pi)))[:, None, None]
    grid = np.zeros((size, size // 2 + 1), towards.dtype)
    kernels.add_to_grid(grid, half, gain * towards, cells % size)
    pixels = np.arange(-half_width, half_width + 1) % size
    rows = np.fft.ifft(grid.astype(np.complex64, copy=False), axis=0, norm="forward")[pixels]
    image: Array = np.fft.irfft(rows, size, axis=1, norm="forward")[:, pixels]
    return image


def images_along_tracks(
    half: Array,
    gain: Array,
    wavenumbers: Array,
    relative_frequency: Array,
    antenna_enu_m: Array,
    grid: SkyGrid,
) -> Array:
    """(shift, m, l): sums of `gridded_image` over rows, which follow each shift's λ² track."""
    side = 2 * grid.half_width + 1
    tracks = np.zeros((len(grid.shift_lm), side, side), np.float32)
    stretch = relative_frequency[:, None, None] ** -2.0 - grid.pivot
    by_row, rows = np.rint(grid.shift_lm * stretch / grid.pixel).astype(int), slice(0, 0)
    # Rows whose tracks pass through the same pixels share one transform.
    for offsets, alike in groupby(by_row.tolist()):
        rows = slice(rows.stop, rows.stop + len(list(alike)))
        margin = int(min(np.abs(offsets).max(), grid.half_width // 2))
        seen = half[rows], gain[rows], wavenumbers[rows], antenna_enu_m
        image = gridded_image(*seen, grid.centre_lm, grid.pixel, grid.half_width + margin)
        for track, (east, north) in zip(tracks, np.add(offsets, margin), strict=True):
            if 0 <= east <= 2 * margin and 0 <= north <= 2 * margin:
                track += image[north : north + side, east : east + side]
    return tracks


def strongest_entries(correlations: Array, count: int) -> Entries:
    if count >= len(correlations):
        return Entries(None, correlations)
    index = np.argpartition(correlations, -count)[-count:]
    return Entries(index.astype(np.int32), correlations[index])
