"""From the rows of one time to matrices: unphased, averaged and weighted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.matrices import Unpacker, triangle_places
from paracal_common.inputs.visibilities.index import Integration, Subbands
from paracal_common.inputs.visibilities.source import Header, Rows, Values, as_slice, pieces
from paracal_common.model.signal_model import SPEED_OF_LIGHT

_VALUES_AT_ONCE = 2**16
"""Rows times channels. With four products and the working copies, about 8 MB."""
_REFERENCE_ROWS = 48
"""Baselines whose median weight stands for a full one."""


@dataclass(frozen=True)
class Layout:
    """What listing a file has settled."""

    header: Header
    subbands: Subbands
    antenna_numbers: Array
    conjugated: bool
    n_samples: float
    seconds: float
    """Of an integration whose row does not say, or of every one if `seconds_given`."""
    seconds_given: bool
    tracking: bool
    """Average before unphasing: only the phase centre is in the beam, so keep that sharp."""
    cross_hands_exchanged: bool = False


def gather(
    rows: Rows, layout: Layout, integrations: Sequence[Integration], run: Array, hands: str
) -> tuple[Array, Array]:
    """(subband, antenna, antenna) visibilities and weights for a `run` of one band's subbands.

    They rise, and only `HeldRows` can give them with gaps.
    """
    sums = _Sums(layout, run, hands)
    for integration in integrations:
        sums.add(rows, integration)
    return sums.means()


def _turned(w_m: Array, frequency_hz: Array) -> Array:
    """exp(2πj w/λ). Whole turns are dropped first, so that single precision is enough."""
    turns = np.outer(w_m, frequency_hz / SPEED_OF_LIGHT)
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


class _Sums:
    """Weighted sums with a row for each entry of the upper triangle, and a column a subband.

    Cross-hands have a second set of sums, for the conjugate of the lower triangle.
    """

    def __init__(self, layout: Layout, run: Array, hands: str) -> None:
        subbands = layout.subbands
        self._layout, self._size = layout, len(layout.antenna_numbers)
        self._number = int(subbands.band[run[0]])
        self._band = layout.header.bands[self._number]
        counts = subbands.stop[run] - subbands.start[run]
        self._starts = np.cumsum(counts) - counts
        channels = np.repeat(subbands.start[run] - self._starts, counts) + np.arange(counts.sum())
        adjacent = channels[-1] - channels[0] < len(channels)
        self._channels: Any = (
            slice(int(channels[0]), int(channels[-1]) + 1) if adjacent else channels
        )
        self._middle_hz = subbands.frequency_hz[run] + self._band.phasing_offset_hz
        stored = hands[::-1] if layout.cross_hands_exchanged else hands
        names = dict.fromkeys((stored, stored[::-1]))
        self._products = [self._band.products.index(name) for name in names]
        entries = self._size * (self._size + 1) // 2
        self._total = np.zeros((len(names), entries, len(run)), np.complex64)
        self._weight = np.zeros(self._total.shape, np.float32)
        self._w_m, self._n_phased = np.zeros((2, entries))

    def add(self, rows: Rows, integration: Integration) -> None:
        every, layout = integration.rows(), self._layout
        labels = rows.labels(every)
        first, second = np.searchsorted(layout.antenna_numbers, [labels.first, labels.second])
        entry = triangle_places(self._size, lower=False)[0][first, second]
        kept = np.arange(len(entry))
        if np.bincount(entry).max() > 1:  # A baseline counts once.
            kept = np.sort(np.unique(entry, return_index=True)[1])
        stated = (labels.seconds > 0) & (not layout.seconds_given)
        seconds = np.where(stated, labels.seconds, layout.seconds)
        full = self._full_weight(rows, every[first != second])
        share = self._band.width_hz[self._channels] / layout.n_samples
        for part in pieces(kept, max(_VALUES_AT_ONCE // len(share), 1)):
            w_m = np.zeros(len(part))
            if integration.field not in layout.header.unphased:
                w_m = rows.uvw_m(every[part])[:, 2]
            scale = np.outer(seconds[part].astype(np.float32), share.astype(np.float32))
            scale[~np.isfinite(w_m)] = 0
            values = rows.values(every[part], self._number, self._channels)
            self._add_rows(
                values, full, scale, np.nan_to_num(w_m), entry[part], first[part] > second[part]
            )

    def _full_weight(self, rows: Rows, crossed: Array) -> Array:
        """(channel, product). Writers scale weights as they like, so only ratios are trusted."""
        if not len(crossed):
            return np.ones((1, len(self._band.products)), np.float32)
        chosen = crossed[:: max(len(crossed) // _REFERENCE_ROWS, 1)]
        data, weight, _ = rows.values(chosen, self._number, self._channels)
        weight = np.broadcast_to(weight, data.shape)
        positive = np.isfinite(weight) & (weight > 0)
        ordered = np.sort(np.where(positive, weight, np.inf), axis=0)
        median = np.take_along_axis(ordered, positive.sum(axis=0, keepdims=True) // 2, axis=0)[0]
        # With no weight to compare with, any positive one counts in full.
        least = 1.0 if self._layout.header.weights_are_shares else np.finfo(np.float32).tiny
        return np.where(np.isfinite(median), np.maximum(median, least), least).astype(np.float32)

    def _add_rows(
        self, values: Values, full: Array, scale: Array, w_m: Array, entry: Array, lower: Array
    ) -> None:
        frequency = self._band.frequency_hz[self._channels] + self._band.phasing_offset_hz
        turn = None if self._layout.tracking or not w_m.any() else _turned(w_m, frequency)
        parts = [self._weighted(values, product, full, scale, turn) for product in self._products]
        entries = (entry[0] < entry[-1] and as_slice(entry)) or entry
        for side, (total, weight) in enumerate(parts):
            if lower.any():
                other_total, other_weight = parts[-1 - side]
                total = np.where(lower[:, None], other_total.conj(), total)
                weight = np.where(lower[:, None], other_weight, weight)
            self._total[side, entries] += total
            self._weight[side, entries] += weight
        self._w_m[entries] += np.where(lower, -w_m, w_m)
        self._n_phased[entries] += 1

    def _weighted(
        self, values: Values, product: int, full: Array, scale: Array, turn: Array | None
    ) -> tuple[Array, Array]:
        data = values.data[..., product].astype(np.complex64)
        weight, flag = (np.broadcast_to(x, values.data.shape)[..., product] for x in values[1:])
        with np.errstate(invalid="ignore", over="ignore"):
            weight = np.divide(weight, full[:, product], dtype=np.float32).clip(0, 1)
            weight *= scale
            size = np.abs(data.real) + np.abs(data.imag)
            unusable = flag | ~((weight > 0) & (size > 0) & (size < np.inf))
        if unusable.any():
            data[unusable] = weight[unusable] = 0
        data *= weight
        if turn is not None:
            data *= turn
        if len(self._starts) == data.shape[1]:
            return data, weight
        return np.add.reduceat(data, self._starts, 1), np.add.reduceat(weight, self._starts, 1)

    def means(self) -> tuple[Array, Array]:
        total, weight, size = self._total, self._weight, self._size
        if len(total) > 1:
            # An autocorrelation's XY and YX are one measurement, and some files fill only one.
            own = triangle_places(size, lower=False)[0].diagonal()
            total[0, own] = np.where(weight[0, own] > 0, total[0, own], total[1, own].conj())
            weight[0, own] = np.where(weight[0, own] > 0, weight[0, own], weight[1, own])
        means, weights = (np.empty((x.shape[2], *x.shape[:2]), x.dtype) for x in (total, weight))
        w_m, step = self._w_m / np.maximum(self._n_phased, 1), _VALUES_AT_ONCE // len(means) + 1
        for part in (slice(start, start + step) for start in range(0, len(w_m), step)):
            mean: Array = total[:, part] * (
                1 / np.maximum(weight[:, part], np.finfo(np.float32).tiny)
            )
            if self._layout.tracking:
                mean *= _turned(w_m[part], self._middle_hz)
            if self._layout.conjugated:
                np.conjugate(mean, out=mean)
            means[..., part] = mean.transpose(2, 0, 1)
            weights[..., part] = weight[:, part].transpose(2, 0, 1)
        place, unpacker = _unpacking(size, len(total))
        matrices = np.empty((len(means), size, size), np.complex64)
        for mean, matrix in zip(means, matrices, strict=True):
            unpacker.fill(mean, matrix)
        return matrices, weights.reshape(len(means), -1).take(place, axis=1)


@lru_cache(maxsize=4)
def _unpacking(size: int, sides: int) -> tuple[Array, Unpacker]:
    place, mirrored = triangle_places(size, lower=False)
    place = place + mirrored * (sides - 1) * (size * (size + 1) // 2)
    return place, Unpacker(place, mirrored)
