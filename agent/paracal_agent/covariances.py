"""A block of covariances, whitened by the noise, kept in memory or read again when needed."""

from collections.abc import Callable, Iterable

import numpy as np

from paracal_agent.kernels import kernels
from paracal_agent.kernels.halves import empty_half, off_ring, on_ring, ring, within_limits
from paracal_agent.resources import Resources
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.medians import median
from paracal_common.model.listing import Visibilities
from paracal_common.model.signal_model import ratio

# A correlation coefficient cannot exceed 1, so anything past twice that is corrupt.
_MOST_COHERENCE = 2.0
# Without autocorrelations the thermal noise is unknown. Powers and samples are then supposed that
# make it negligible, and the fitted part of the noise model covers the whole residual.
_SUPPOSED_COHERENCE = 0.01
_SUPPOSED_SAMPLES = 1e8
# Such a power is judged by this many of an antenna's partners.
_JUDGING_PARTNERS = 64


@bundle
class Whitened:
    half: Array
    """R ⊙ Ω, and zero where an entry is not used."""
    weight: Array | None
    """(row, antenna, place); None if all baselines are used alike."""

    @property
    def nbytes(self) -> int:
        return self.half.nbytes + (0 if self.weight is None else self.weight.nbytes)


class Covariances:
    """Arrays are (row, antenna) unless they say otherwise."""

    def __init__(
        self,
        read: Callable[[], Iterable[Visibilities]],
        n_samples: Array,
        baseline_m: Array,
        min_baseline_m: Array,
        real: type[np.floating],
        resources: Resources,
    ) -> None:
        """`read` gives the rows in order, a few at a time. `baseline_m` is (antenna, place)."""
        self._read, self._real, self._resources = read, real, resources
        self._baseline_m, self._min_baseline_m = baseline_m, min_baseline_m
        self._for_step: Whitened | None = None
        self.power, self.scale = np.zeros((2, len(n_samples), len(baseline_m)))
        """`scale` is the noise power to the -1/2, and zero for a sample that is left out."""
        self.measured_power = np.zeros(len(n_samples), bool)
        """(row,). Where it is not, `power` only serves to whiten the data."""
        self.invalid_entries = np.zeros(len(n_samples), int)
        self.row_energy = np.zeros(self.scale.shape)
        """Σ weight |R ⊙ Ω|² over an antenna's baselines."""
        whitened = self._whiten(first_time=True)
        self.n_samples = np.where(self.measured_power, n_samples, _SUPPOSED_SAMPLES)
        self.graded = np.zeros(len(n_samples), bool)
        """(row,): whether any weight lies between 0 and 1."""
        if (weight := whitened.weight) is not None:
            self.graded = np.asarray(np.any((weight > 0) & (weight != 1), axis=(1, 2)))
        self._count_entries(whitened)
        self._size = whitened.nbytes
        self._held = whitened if resources.reserve(self._size) else None

    def load(self) -> Whitened:
        if self._held is not None:
            return self._held
        self._for_step = self._for_step or self._whiten(first_time=False)
        return self._for_step

    def end_step(self) -> None:
        """Drop what there is no room to keep until the next step."""
        self._for_step = None

    def rescale(self, scale: Array) -> None:
        """Whiten by other noise powers. A sample whose scale is zero stays out for good."""
        whitened, factor = self.load(), ratio(scale, self.scale)
        self.scale = scale * (self.scale > 0)
        self.row_energy = kernels.rescale(whitened.half, whitened.weight, factor)
        self._count_entries(whitened)

    def weights(self, rows: Array) -> Array:
        """(row, antenna, antenna), and zero for what is left out."""
        weight, live = self.load().weight, self.scale[rows] > 0
        own = ring(live.shape[1]).is_baseline if weight is None else weight[rows]
        return np.asarray(off_ring(own.astype(self._real)) * (live[:, :, None] & live[:, None, :]))

    def release(self) -> None:
        if self._held is not None:
            self._held = None
            self._resources.release(self._size)

    def _count_entries(self, whitened: Whitened) -> None:
        live = self.scale > 0
        partners = live.sum(axis=1, keepdims=True) - 1
        if whitened.weight is not None:
            partners = np.count_nonzero(off_ring(whitened.weight > 0) & live[:, None, :], axis=2)
        self.row_entries: Array = partners * live

    def _whiten(self, *, first_time: bool) -> Whitened:
        half, weight = empty_half(self.scale.shape, self._real), None
        is_baseline, rows = ring(len(self._baseline_m)).is_baseline, slice(0, 0)
        for raw in self._read():
            rows = slice(rows.stop, rows.stop + len(raw.matrix))
            if first_time:
                self._take_powers(raw, rows)
            own, corrupt = self._pack(raw, rows, half[rows])
            self.invalid_entries[rows] += corrupt * first_time
            if own is not None:
                if weight is None:
                    weight = np.tile(is_baseline.astype(self._real), (len(half), 1, 1))
                weight[rows] = own
                np.copyto(half[rows], 0, where=(own == 0)[:, :, None])
            if first_time:  # Now, while the rows are in the cache.
                own = None if weight is None else weight[rows]
                self.row_energy[rows] = kernels.rescale(
                    half[rows], own, np.ones(half[rows].shape[:2])
                )
        return Whitened(half, weight)

    def _take_powers(self, raw: Visibilities, rows: slice) -> None:
        power = _supposed_power(raw) if raw.autocorrelations is None else raw.autocorrelations
        finite = np.isfinite(power)
        self.power[rows] = np.where(finite & (power > 0), power, 0)
        self.scale[rows] = np.sqrt(ratio(1.0, self.power[rows]))
        if raw.autocorrelations is not None:
            self.measured_power[rows], self.invalid_entries[rows] = True, np.sum(~finite, axis=1)

    def _pack(self, raw: Visibilities, rows: slice, half: Array) -> tuple[Array | None, Array]:
        """The (row, antenna, place) weights, unless all are 1; and each row's corrupt entries."""
        scale, cut = self.scale[rows], self._min_baseline_m[rows, None, None]
        limit = _MOST_COHERENCE * self.power[rows] * scale**2
        suspect, corrupt = kernels.pack(raw.matrix, scale, limit, half), np.zeros(len(half), int)
        if raw.weight is None and not (suspect.any() or cut.any()):
            return None, corrupt
        is_baseline = ring(scale.shape[1]).is_baseline
        weight = (is_baseline & (self._baseline_m >= cut)).astype(self._real)
        if raw.weight is not None:
            weight *= np.fmax(on_ring(raw.weight), 0)
        for row in np.flatnonzero(suspect):
            sound = _sound_entries(raw.matrix[row], scale[row], limit[row], off_ring(weight[row]))
            weight[row] *= on_ring(sound & sound.T)
            corrupt[row] = np.count_nonzero(~sound)
        return weight if suspect.any() or np.any(weight != is_baseline) else None, corrupt


def _sound_entries(matrix: Array, scale: Array, limit: Array, weight: Array) -> Array:
    scale, limit = (x.astype(matrix.real.dtype) for x in (scale, limit))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray((weight == 0) | within_limits(matrix * scale[:, None] * scale, limit))


def _supposed_power(raw: Visibilities) -> Array:
    """An antenna's entries are in proportion to its power, times that of a typical partner."""
    antennas = raw.matrix.shape[1]
    for stride in (max(antennas // _JUDGING_PARTNERS, 1), 1):
        size = np.abs(raw.matrix[:, :, ::stride])
        absent = ~(size > 0) | np.isinf(size) | np.eye(antennas, dtype=bool)[:, ::stride]
        if raw.weight is not None:
            absent |= raw.weight[:, :, ::stride] <= 0
        size[absent] = np.nan
        typical = median(size, axis=2)[..., 0].astype(float)
        if not np.isnan(typical).any():
            break
    result: Array = typical**2 / (median(typical, axis=1) * _SUPPOSED_COHERENCE)
    return result
