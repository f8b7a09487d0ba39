"""A block of covariances, whitened by the noise, kept in memory or read again when needed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paracal_agent.resources import Resources
from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio

# A correlation coefficient cannot exceed 1: anything well past that is corrupt.
MAX_SQUARED_COHERENCE = 4.0


@dataclass(frozen=True)
class Whitened:
    """R ⊙ Ω, with zeros on the diagonal and on every entry that is left out."""

    matrix: Array
    """(subband, antenna, antenna)."""
    mask: Array | None
    """The same shape, true where an entry is used; None if no baseline is cut or invalid."""


def _scale_in_place(matrix: Array, factor: Array) -> None:
    parts = matrix.view(matrix.real.dtype)
    factor = factor.astype(parts.dtype)
    for one, rows, columns in zip(parts, factor, np.repeat(factor, 2, axis=1), strict=True):
        one *= rows[:, None]  # one matrix at a time, so that it stays in the cache
        one *= columns


def _row_energy(matrix: Array) -> Array:
    parts = matrix.view(matrix.real.dtype)
    energy: Array = np.vecdot(parts, parts).astype(np.float64)
    return energy


class Covariances:
    """Arrays are (subband, antenna) unless they say otherwise."""

    def __init__(
        self,
        read: Callable[[], Array],
        long_enough: Callable[[], Array | None],
        dtype: type[np.generic],
        resources: Resources,
    ) -> None:
        self._read, self._long_enough, self._dtype = read, long_enough, dtype
        self._resources = resources
        raw = read()
        power = np.diagonal(raw, axis1=1, axis2=2).real.astype(np.float64)
        finite = np.isfinite(power)
        self.power = np.where(finite & (power > 0), power, 0)
        self.scale = np.sqrt(ratio(1.0, self.power))
        """Noise power to the -1/2; zero for a sample that is left out."""
        self.invalid_entries: Array = np.sum(~finite, axis=1)
        whitened, corrupt = self._whiten(raw)
        self.invalid_entries += corrupt
        self._count(whitened)
        self._size = whitened.matrix.nbytes + (0 if whitened.mask is None else whitened.mask.nbytes)
        self._held = whitened if resources.reserve(self._size) else None

    def load(self) -> Whitened:
        if self._held is not None:
            return self._held
        return self._whiten(self._read())[0]

    def rescale(self, scale: Array) -> None:
        """Whiten by other noise powers. A sample whose scale is zero stays out for good."""
        factor = ratio(scale, self.scale)
        self.scale = scale * (self.scale > 0)
        if self._held is None:
            whitened = self.load()
        else:
            whitened = self._held
            _scale_in_place(whitened.matrix, factor)
            self.row_energy = _row_energy(whitened.matrix)
        self._count(whitened)

    def release(self) -> None:
        if self._held is not None:
            self._held = None
            self._resources.release(self._size)

    def _whiten(self, raw: Array) -> tuple[Whitened, Array]:
        """Also returns the number of corrupt entries in each subband."""
        diagonal = np.arange(raw.shape[1])
        raw[:, diagonal, diagonal] = 0
        mask = self._long_enough()
        corrupt = np.zeros(len(raw), int)
        with np.errstate(invalid="ignore", over="ignore"):
            _scale_in_place(raw, self.scale)
            matrix = raw.astype(self._dtype, copy=False)
            energy = _row_energy(matrix)
            if not np.all(energy <= MAX_SQUARED_COHERENCE):
                spread = self.power * self.scale**2
                limit = MAX_SQUARED_COHERENCE * spread[:, :, None] * spread[:, None, :]
                valid = np.abs(matrix) ** 2 <= limit
                corrupt = np.sum(~valid, axis=(1, 2))
                if corrupt.any():
                    valid &= valid.mT
                    mask = valid if mask is None else mask & valid
        if mask is not None:
            mask[:, diagonal, diagonal] = False
            matrix[~mask] = 0
            energy = _row_energy(matrix)
        self.row_energy = energy
        return Whitened(matrix, mask), corrupt

    def _count(self, whitened: Whitened) -> None:
        live = self.scale > 0
        if whitened.mask is None:
            partners = live.sum(axis=1, keepdims=True) - 1
        else:
            partners = np.count_nonzero(whitened.mask & live[:, None, :], axis=2)
        self.row_entries: Array = partners * live
