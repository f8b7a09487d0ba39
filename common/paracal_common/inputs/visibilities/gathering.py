"""From the rows of one time to matrices: unphased, averaged and weighted."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.inputs.matrices import Unpacker, triangle_places
from paracal_common.inputs.visibilities.index import Integration, Subbands
from paracal_common.inputs.visibilities.source import Header, Rows, Values, as_slice, pieces
from paracal_common.model.signal_model import SPEED_OF_LIGHT

_VALUES_AT_ONCE = 2**16
"""Rows times channels. With four products and the working copies, about 8 MB."""
_REFERENCE_ROWS = 48
"""Baselines whose median weight stands for a full one."""


@bundle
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

    They rise, and only `HeldRows` can give them with gaps. Where all have the same weights, one
    matrix stands for them.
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


def _one_if_alike(columns: Array) -> Array:
    """The first column, if it can stand for all."""
    return columns[:, :1] if np.all(columns == columns[:, :1]) else columns


class _Sums:
    """Weighted sums, as (side, subband, entry of the upper triangle).

    Cross-hands have a second side, for the conjugate of the lower triangle. Weights that are the
    same in all channels, as most are, are kept and summed only once.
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
        self._total = np.zeros((len(names), len(run), entries), np.complex64)
        self._weight = np.zeros((len(names), 1, entries), np.float32)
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
        at_once = max(_VALUES_AT_ONCE // len(share), 1)
        full, share = _one_if_alike(full.T), _one_if_alike(share[None]).astype(np.float32)
        for part in pieces(kept, at_once):
            w_m = np.zeros(len(part))
            if integration.field not in layout.header.unphased:
                w_m = rows.uvw_m(every[part])[:, 2]
            scale = seconds[part, None].astype(np.float32) * share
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
            if weight.shape[1] > self._weight.shape[1]:
                self._weight = self._weight.repeat(weight.shape[1], axis=1)
            self._total[side][:, entries] += total.T
            self._weight[side][:, entries] += weight.T
        self._w_m[entries] += np.where(lower, -w_m, w_m)
        self._n_phased[entries] += 1

    def _weighted(
        self, values: Values, product: int, full: Array, scale: Array, turn: Array | None
    ) -> tuple[Array, Array]:
        data = values.data[..., product].astype(np.complex64, order="C")
        weight, flag = (np.broadcast_to(x, values.data.shape)[..., product] for x in values[1:])
        with np.errstate(invalid="ignore", over="ignore"):
            weight = np.divide(_one_if_alike(weight), full[product], dtype=np.float32)
            weight = weight.clip(0, 1) * scale
            parts = np.abs(data.view(np.float32))
            size = parts[:, ::2] + parts[:, 1::2]
            if flag.any() or not (weight.min() > 0 and size.min() > 0 and size.max() < np.inf):
                unusable = flag | ~((weight > 0) & (size > 0) & (size < np.inf))
                data[unusable], weight = 0, _one_if_alike(np.where(unusable, 0, weight))
        data *= weight
        if turn is not None:
            data *= turn
        if len(self._starts) == data.shape[1]:
            return data, weight
        weight = np.add.reduceat(np.broadcast_to(weight, data.shape), self._starts, 1)
        return np.add.reduceat(data, self._starts, 1), _one_if_alike(weight)

    def means(self) -> tuple[Array, Array]:
        total, weight, size = self._total, self._weight, self._size
        if len(total) > 1:
            # An autocorrelation's XY and YX are one measurement, and some files fill only one.
            own = triangle_places(size, lower=False)[0].diagonal()
            filled = weight[0][:, own] > 0
            total[0][:, own] = np.where(filled, total[0][:, own], total[1][:, own].conj())
            weight[0][:, own] = np.where(filled, weight[0][:, own], weight[1][:, own])
        total *= 1 / np.maximum(weight, np.finfo(np.float32).tiny)
        w_m, (place, unpacker) = (
            self._w_m / np.maximum(self._n_phased, 1),
            _unpacking(size, len(total)),
        )
        matrices = np.empty((total.shape[1], size, size), np.complex64)
        for mean, matrix, middle_hz in zip(
            total.swapaxes(0, 1), matrices, self._middle_hz[:, None], strict=True
        ):
            if self._layout.tracking:
                mean *= _turned(w_m, middle_hz).T
            if self._layout.conjugated:
                np.conjugate(mean, out=mean)
            unpacker.fill(mean, matrix)
        return matrices, weight.swapaxes(0, 1).reshape(weight.shape[1], -1).take(place, axis=1)


@lru_cache(maxsize=4)
def _unpacking(size: int, sides: int) -> tuple[Array, Unpacker]:
    place, mirrored = triangle_places(size, lower=False)
    place = place + mirrored * (sides - 1) * (size * (size + 1) // 2)
    return place, Unpacker(place, mirrored)
