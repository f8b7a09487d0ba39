"""A block of covariances, whitened by the noise, kept in memory or read again when needed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paracal_agent.resources import Resources
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.listing import Visibilities
from paracal_common.model.signal_model import ratio, squared_modulus

# A correlation coefficient cannot exceed 1, so anything past twice that is corrupt.
_MOST_SQUARED_COHERENCE = 4.0
# Without autocorrelations the thermal noise is unknown. Powers and samples are then supposed that
# make it negligible, and the fitted part of the noise model covers the whole residual.
_SUPPOSED_COHERENCE = 0.01
_SUPPOSED_SAMPLES = 1e8


@dataclass(frozen=True)
class Whitened:
    matrix: Array
    """(row, antenna, antenna): R ⊙ Ω times the weights, with zeros on the diagonal."""
    weight: Array | None
    """The same shape; bool if entries are only used or not, and None if all are used alike."""

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + (0 if self.weight is None else self.weight.nbytes)

    def row_energy(self) -> Array:
        """(row, antenna): Σ weight |R ⊙ Ω|² over an antenna's baselines."""
        if self.weight is None or self.weight.dtype == bool:
            return _energy(self.matrix)
        return np.asarray(ratio(squared_modulus(self.matrix), self.weight).sum(axis=2, dtype=float))


class Covariances:
    """Arrays are (row, antenna) unless they say otherwise."""

    def __init__(
        self,
        read: Callable[[], Visibilities],
        long_enough: Callable[[], Array | None],
        n_samples: Array,
        dtype: type[np.generic],
        resources: Resources,
    ) -> None:
        self._read, self._long_enough, self._dtype = read, long_enough, dtype
        self._resources = resources
        self._for_step: Whitened | None = None
        self._sampled: tuple[Array, Array] | None = None
        raw = read()
        self.measured_power = raw.autocorrelations is not None
        """If not, `power` only serves to whiten the data."""
        self.n_samples = (
            n_samples if self.measured_power else np.full(len(n_samples), _SUPPOSED_SAMPLES)
        )
        power = _supposed_power(raw) if raw.autocorrelations is None else raw.autocorrelations
        finite = np.isfinite(power)
        self.power = np.where(finite & (power > 0), power, 0).astype(np.float64)
        self.scale = np.sqrt(ratio(1.0, self.power))
        """Noise power to the -1/2; zero for a sample that is left out."""
        whitened, corrupt = self._whiten(raw)
        self.invalid_entries: Array = corrupt + np.sum(~finite, axis=1) * self.measured_power
        self._count(whitened)
        self._size = whitened.nbytes
        self._held = whitened if resources.reserve(self._size) else None

    def load(self) -> Whitened:
        if self._held is not None:
            return self._held
        self._for_step = self._for_step or self._whiten(self._read())[0]
        return self._for_step

    def end_step(self) -> None:
        """Drop what there is no room to keep until the next step."""
        if self._held is None:
            self._for_step = self._sampled = None

    def rescale(self, scale: Array) -> None:
        """Whiten by other noise powers. A sample whose scale is zero stays out for good."""
        factor = ratio(scale, self.scale)
        self.scale = scale * (self.scale > 0)
        if self._held is not None:
            _scale_in_place(self._held.matrix, factor)
        self._for_step = None
        self._count(self.load())

    def sampled(self, first: Array, second: Array) -> tuple[Array, Array]:
        """(row, sample): the whitened entries of these baselines, unweighted, and their weights.

        They are kept, so every call must name the same baselines.
        """
        if self._sampled is None:
            data, live = self.load(), self.scale > 0
            entries, rows = first * live.shape[1] + second, len(live)
            weight = live.take(first, axis=1) & live.take(second, axis=1)
            weight = weight.astype(data.matrix.real.dtype)
            if data.weight is not None:
                weight *= data.weight.reshape(rows, -1).take(entries, axis=1)
            values = data.matrix.reshape(rows, -1).take(entries, axis=1)
            values = ratio(values, weight).astype(data.matrix.dtype)
            self._sampled = values, weight
        return self._sampled

    def release(self) -> None:
        if self._held is not None:
            self._held = None
            self._resources.release(self._size)

    def _whiten(self, raw: Visibilities) -> tuple[Whitened, Array]:
        """Also returns the number of corrupt entries in each row."""
        diagonal = np.arange(raw.matrix.shape[1])
        raw.matrix[:, diagonal, diagonal] = 0
        used = self._long_enough()
        if raw.weight is not None:
            present = raw.weight > 0
            raw.matrix[~present] = 0
            used = present if used is None else used & present
        with np.errstate(invalid="ignore", over="ignore"):
            _scale_in_place(raw.matrix, self.scale)
            matrix = raw.matrix.astype(self._dtype, copy=False)
            valid = self._valid_entries(matrix, used)
        corrupt = np.zeros(len(matrix), int)
        if valid is not None:
            corrupt = np.sum(~valid, axis=(1, 2))
            used = valid & valid.mT if used is None else used & valid & valid.mT
        if used is None:
            return Whitened(matrix, None), corrupt
        used[:, diagonal, diagonal] = False
        matrix[~used] = 0
        if raw.weight is None or np.all(raw.weight[used] == 1):
            return Whitened(matrix, used), corrupt
        weight = np.where(used, raw.weight, 0).astype(matrix.real.dtype)
        matrix *= weight
        return Whitened(matrix, weight), corrupt

    def _valid_entries(self, matrix: Array, used: Array | None) -> Array | None:
        """None if all are. An entry that is exactly zero is one that the correlator lost."""
        live = self.scale > 0
        expected = np.sum(live.sum(axis=1) * (live.sum(axis=1) - 1))
        blanks = used is None and _nonzero_parts(matrix) < 2 * expected
        if used is None and not blanks and np.all(_energy(matrix) <= _MOST_SQUARED_COHERENCE):
            return None
        spread = (self.power * self.scale**2).astype(matrix.real.dtype)
        limit = (_MOST_SQUARED_COHERENCE * spread)[:, :, None] * spread[:, None, :]
        wanted = (limit > 0) & ~np.eye(live.shape[1], dtype=bool) & (True if used is None else used)
        valid = (squared_modulus(matrix) <= limit) & ~(wanted & (matrix == 0))
        return None if valid.all() else valid

    def _count(self, whitened: Whitened) -> None:
        live = self.scale > 0
        if whitened.weight is None:
            partners = live.sum(axis=1, keepdims=True) - 1
        else:
            partners = np.count_nonzero(np.logical_and(whitened.weight, live[:, None, :]), axis=2)
        self._sampled = None
        self.row_entries: Array = partners * live
        self.row_energy = whitened.row_energy()


def _supposed_power(raw: Visibilities) -> Array:
    """An antenna's entries are in proportion to its power, times that of a typical partner."""
    squared = squared_modulus(raw.matrix.astype(np.complex128))
    absent = ~(squared > 0) | np.isinf(squared) | np.eye(squared.shape[1], dtype=bool)
    squared[absent if raw.weight is None else absent | (raw.weight <= 0)] = np.nan
    typical = median(squared, axis=2)[..., 0]
    result: Array = typical / (np.sqrt(median(typical, axis=1)) * _SUPPOSED_COHERENCE)
    return result


def _scale_in_place(matrix: Array, factor: Array) -> None:
    parts = matrix.view(matrix.real.dtype)
    factor = factor.astype(parts.dtype)
    for one, rows, columns in zip(parts, factor, np.repeat(factor, 2, axis=1), strict=True):
        one *= rows[:, None]  # One matrix at a time, so that it stays in the cache.
        one *= columns


def _nonzero_parts(matrix: Array) -> int:
    return sum(int(np.count_nonzero(one != 0)) for one in matrix.view(matrix.real.dtype))


def _energy(matrix: Array) -> Array:
    parts = matrix.view(matrix.real.dtype)
    energy: Array = np.vecdot(parts, parts).astype(np.float64)
    return energy
