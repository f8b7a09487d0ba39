"""From the rows of one time to matrices: unphased, averaged and weighted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.visibilities.index import Integration, Subbands
from paracal_common.inputs.visibilities.source import Header, Rows, Values, pieces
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
    """(subband, antenna, antenna) visibilities and weights for a `run` of one band's subbands."""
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
    """Weighted sums with a row for each ordered pair of antennas, and a column a subband."""

    def __init__(self, layout: Layout, run: Array, hands: str) -> None:
        subbands = layout.subbands
        self._layout, self._size = layout, len(layout.antenna_numbers)
        self._number = int(subbands.band[run[0]])
        self._band = layout.header.bands[self._number]
        self._channels = slice(int(subbands.start[run[0]]), int(subbands.stop[run[-1]]))
        self._starts = subbands.start[run] - self._channels.start
        self._middle_hz = subbands.frequency_hz[run] + self._band.phasing_offset_hz
        stored = hands[::-1] if layout.cross_hands_exchanged else hands
        self._products = [self._band.products.index(name) for name in (stored, stored[::-1])]
        self._total = np.zeros((self._size**2, len(run)), np.complex64)
        self._weight = np.zeros(self._total.shape, np.float32)
        self._w_m, self._n_phased = np.zeros((2, self._size**2))

    def add(self, rows: Rows, integration: Integration) -> None:
        every, layout = integration.rows(), self._layout
        labels = rows.labels(every)
        first, second = np.searchsorted(layout.antenna_numbers, [labels.first, labels.second])
        pair = np.minimum(first, second) * self._size + np.maximum(first, second)
        kept = np.sort(np.unique(pair, return_index=True)[1])  # A baseline counts once.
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
            self._add_rows(values, full, scale, np.nan_to_num(w_m), first[part], second[part])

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
        self, values: Values, full: Array, scale: Array, w_m: Array, first: Array, second: Array
    ) -> None:
        frequency = self._band.frequency_hz[self._channels] + self._band.phasing_offset_hz
        turn = None if self._layout.tracking or not w_m.any() else _turned(w_m, frequency)
        direct, mirrored = self._products
        total, weight = self._weighted(values, direct, full, scale, turn)
        pairs = first * self._size + second
        self._accumulate(pairs, total, weight, w_m)
        if mirrored != direct:
            total, weight = self._weighted(values, mirrored, full, scale, turn)
        # An autocorrelation's XY and YX are one measurement, and some files fill only one.
        new = (first != second)[:, None] | (self._weight[pairs] == 0) & (mirrored != direct)
        weight, total = weight * new, total.conj() * new
        self._accumulate(second * self._size + first, total, weight, -w_m)

    def _weighted(
        self, values: Values, product: int, full: Array, scale: Array, turn: Array | None
    ) -> tuple[Array, Array]:
        data = values.data[..., product].astype(np.complex64)
        weight, flag = (np.broadcast_to(x, values.data.shape)[..., product] for x in values[1:])
        with np.errstate(invalid="ignore", over="ignore"):
            usable = ~flag & (weight > 0) & np.isfinite(data) & (data != 0)
            share = np.minimum(weight / full[:, product], 1, dtype=np.float32)
        weight = np.where(usable, share * scale, np.float32(0))
        data[~usable] = 0
        data *= weight
        if turn is not None:
            data *= turn
        if len(self._starts) == data.shape[1]:
            return data, weight
        return np.add.reduceat(data, self._starts, 1), np.add.reduceat(weight, self._starts, 1)

    def _accumulate(self, pairs: Array, total: Array, weight: Array, w_m: Array) -> None:
        self._total[pairs] += total
        self._weight[pairs] += weight
        self._w_m[pairs] += w_m
        self._n_phased[pairs] += 1

    def means(self) -> tuple[Array, Array]:
        mean = np.divide(self._total, self._weight, out=self._total, where=self._weight > 0)
        if self._layout.tracking:
            w_m = self._w_m / np.maximum(self._n_phased, 1)
            step = max(_VALUES_AT_ONCE // len(self._middle_hz), 1)
            for start in range(0, len(mean), step):
                mean[start : start + step] *= _turned(w_m[start : start + step], self._middle_hz)
        if self._layout.conjugated:
            np.conjugate(mean, out=mean)
        shape = (-1, self._size, self._size)
        return mean.T.reshape(shape), self._weight.T.reshape(shape)  # Views, not copies.
