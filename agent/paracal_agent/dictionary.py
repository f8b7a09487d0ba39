"""Correlations of a residual covariance with dictionaries of directions (Algorithm 1.3)."""

import numpy as np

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
    residual: Array,
    wavenumber: float,
    antenna_enu_m: Array,
    centre_lm: Array,
    pixel: float,
    half_width: int,
) -> Array:
    """(m, l): nearly aᴴ residual a on a square of pixels, by gridding and one FFT."""
    size = _fast_length(2 * _PADDING * half_width)
    centre = unit_vectors(centre_lm)
    towards = phasors((wavenumber * antenna_enu_m @ centre).astype(residual.real.dtype))
    tilt = centre[:2] / max(centre[2], 0.1)
    cells = antenna_enu_m[:, :2] - antenna_enu_m[:, 2:] * tilt
    cells = (cells * (wavenumber * pixel * size / (2 * np.pi))).astype(np.float32)
    # The grid is Hermitian, and so is known from the baselines that fall on its eastern half.
    wrap, width = np.float32(size), size // 2 + 1
    east, north = (np.rint(axis[:, None] - axis) for axis in cells.T)
    east -= wrap * np.floor((east + 0.5) / wrap)
    north -= wrap * np.floor((north + 0.5) / wrap)
    half = np.flatnonzero(east < width)
    visibility = (residual * np.outer(towards.conj(), towards)).take(half).conj()
    grid = np.zeros(size * width, np.complex64)
    cell = (north * np.float32(width) + east).take(half).astype(np.intp)
    np.add.at(grid, cell, visibility.astype(np.complex64, copy=False))
    pixels = np.arange(-half_width, half_width + 1) % size
    rows = np.fft.ifft(grid.reshape(size, width), axis=0, norm="forward")[pixels]
    image: Array = np.fft.irfft(rows, size, axis=1, norm="forward")[:, pixels]
    return image


def add_along_tracks(
    tracks: Array,
    residual: Array,
    wavenumber: float,
    relative_frequency: float,
    antenna_enu_m: Array,
    grid: SkyGrid,
) -> None:
    """Add one subband to (shift, m, l) sums that follow each shift's λ² track."""
    offsets = np.rint(grid.shift_lm * (relative_frequency**-2 - grid.pivot) / grid.pixel)
    margin = int(min(np.abs(offsets).max(), grid.half_width // 2))
    image = gridded_image(
        residual, wavenumber, antenna_enu_m, grid.centre_lm, grid.pixel, grid.half_width + margin
    )
    side = 2 * grid.half_width + 1
    for track, (east, north) in zip(tracks, offsets.astype(int) + margin, strict=True):
        if 0 <= east <= 2 * margin and 0 <= north <= 2 * margin:
            track += image[north : north + side, east : east + side]


def strongest_entries(correlations: Array, count: int) -> Entries:
    if count >= len(correlations):
        return Entries(None, correlations)
    index = np.argpartition(correlations, -count)[-count:]
    return Entries(index.astype(np.int32), correlations[index])
