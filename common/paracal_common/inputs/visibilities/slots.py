"""The matrices of time slots, with temporary files for large slots that are read in blocks.

Files are stored by rows, so reading a few channels costs nearly as much as reading all. The rows of
a large slot are therefore copied once into the order of channels. Matrices that are asked for
again, as they are in every round of a solve under a memory limit, are stored ready-made.
"""

import logging
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.visibilities.by_channel import ChannelCopy
from paracal_common.inputs.visibilities.gathering import Layout, gather
from paracal_common.inputs.visibilities.held_rows import HeldRows, Shelf
from paracal_common.inputs.visibilities.index import Integration, Times
from paracal_common.inputs.visibilities.scratch import Scratch, ScratchError
from paracal_common.inputs.visibilities.source import Rows, Source

logger = logging.getLogger(__name__)

_LARGE_VALUES = 2**22
"""Rows times channels: 134 MB at four products. A smaller slot is held in memory."""
_FEW_BLOCKS = 4
"""A copy costs about as much as reading a band's rows this many times."""
_MOST_KEPT = 4
"""Pairs of a time and hands: both polarisations of two slots that are solved side by side."""
_IDLE_SECONDS = 120.0
"""An agent keeps its readers after a job, so slots go once unused for far longer than a round."""
_SHELF = Shelf(_IDLE_SECONDS)


class _Slot:
    """One pair of hands at one time."""

    def __init__(
        self, source: Source, layout: Layout, bands: dict[int, list[Integration]], hands: str
    ) -> None:
        self._source, self._layout, self._bands, self._hands = source, layout, bands, hands

    def fill(self, subbands: Array, matrix: Array, weight: Array) -> None:
        band_of, order = self._layout.subbands.band, np.argsort(subbands)
        rising = subbands[order]
        with self._source.opened() as rows:
            for start, stop in matrices.runs(rising + band_of[rising]):
                run, places = rising[start:stop], order[start:stop]
                matrix[places], weight[places] = self._gather(rows, int(band_of[run[0]]), run)

    def from_memory(self, key: Hashable, subbands: Array) -> tuple[Array, Array]:
        band_of, order = self._layout.subbands.band[subbands], np.argsort(subbands)
        held = _SHELF.held(key, self._hold)
        if (
            len(bands := set(band_of.tolist())) == 1
            and np.all(np.diff(subbands) > 0)
            and bands <= set(held)
        ):
            return self._gather(held[int(band_of[0])], int(band_of[0]), subbands)
        matrix, weight = self.blank(len(subbands))
        for band, rows in held.items():
            if len(places := order[band_of[order] == band]):
                matrix[places], weight[places] = self._gather(rows, band, subbands[places])
        return matrix, weight

    def blank(self, count: int) -> tuple[Array, Array]:
        shape = (count, *[len(self._layout.antenna_numbers)] * 2)
        return np.zeros(shape, np.complex64), np.zeros(shape, np.float32)

    def _gather(self, rows: Rows, band: int, run: Array) -> tuple[Array, Array]:
        return gather(rows, self._layout, self._bands.get(band, []), run, self._hands)

    def _hold(self) -> dict[int, HeldRows]:
        bands = self._layout.header.bands
        with self._source.opened() as rows:
            return {
                band: HeldRows(rows, integrations, band, len(bands[band].frequency_hz))
                for band, integrations in self._bands.items()
            }


class _LargeSlot(_Slot):
    def __init__(
        self, source: Source, layout: Layout, bands: dict[int, list[Integration]], hands: str
    ) -> None:
        super().__init__(source, layout, bands, hands)
        self.users, self.last_used = 0, time.monotonic()
        self._lock = threading.Lock()
        self._asked = np.zeros(len(layout.subbands.band), bool)
        self._begun = set[int]()
        self._copies: dict[int, ChannelCopy] = {}
        self._stored = Scratch()
        self._offsets: dict[int, int] = {}

    def fill(self, subbands: Array, matrix: Array, weight: Array) -> None:
        numbers = subbands.tolist()
        if all(number in self._offsets for number in numbers):
            for number, *arrays in zip(numbers, matrix, weight, strict=True):
                self._stored.fill(self._offsets[number], *arrays)
            return
        super().fill(subbands, matrix, weight)
        with self._lock:
            for number, *arrays in zip(numbers, matrix, weight, strict=True):
                if self._asked[number] and number not in self._offsets:
                    self._offsets[number] = self._stored.append(*arrays)
            self._asked[subbands] = True

    def _gather(self, rows: Rows, band: int, run: Array) -> tuple[Array, Array]:
        narrow = len(run) * _FEW_BLOCKS < np.count_nonzero(self._layout.subbands.band == band)
        with self._lock:
            # The first block may be the only one, and is not worth a copy.
            if narrow and band in self._begun and band in self._bands and band not in self._copies:
                integrations = self._bands[band]
                self._copies[band] = ChannelCopy(
                    rows, self._layout, integrations, band, self._hands
                )
            self._begun.add(band)
        copy = self._copies.get(band)
        return super()._gather(rows, band, run) if copy is None else copy.gather(rows, run)


class Slots:
    """Thread-safe. An input that changes gets a new reader, and so none of the old one's files."""

    def __init__(self, source: Source, name: str, layout: Layout, times: Times) -> None:
        self._source, self._name, self._layout, self._times = source, name, layout, times
        self._lock = threading.Lock()
        self._kept: OrderedDict[tuple[int, str], _LargeSlot] = OrderedDict()
        self._has_room, self._watched, self._token = True, False, object()

    def read(self, slot: int, hands: str, subbands: Array) -> tuple[Array, Array]:
        """Visibilities and weights, as `gather` returns them."""
        bands = self._times.slots[slot]
        plain = _Slot(self._source, self._layout, bands, hands)
        if self._n_values(bands) < _LARGE_VALUES:
            return plain.from_memory((self._token, slot), subbands)
        matrix, weight = plain.blank(len(subbands))
        if self._has_room:
            try:
                with self._large(slot, hands) as large:
                    large.fill(subbands, matrix, weight)
                return matrix, weight
            except ScratchError as error:
                self._give_up(error)
        plain.fill(subbands, matrix, weight)
        return matrix, weight

    def _n_values(self, bands: dict[int, list[Integration]]) -> int:
        return sum(
            int(each.lengths.sum()) * len(self._layout.header.bands[band].frequency_hz)
            for band, integrations in bands.items()
            for each in integrations
        )

    @contextmanager
    def _large(self, slot: int, hands: str) -> Iterator[_LargeSlot]:
        with self._lock:
            large = self._kept.pop((slot, hands), None) or _LargeSlot(
                self._source, self._layout, self._times.slots[slot], hands
            )
            self._kept[slot, hands] = large
            if len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
            large.users += 1
            if not self._watched:
                self._watch()
        try:
            yield large
        finally:
            with self._lock:
                large.users -= 1
                large.last_used = time.monotonic()

    def _watch(self) -> None:
        """The timer must not keep this object, and so its files, alive."""
        method = weakref.WeakMethod(self._drop_idle)
        timer = threading.Timer(_IDLE_SECONDS / 4, lambda: (drop := method()) and drop())
        timer.daemon = self._watched = True
        timer.start()

    def _drop_idle(self) -> None:
        with self._lock:
            for key, large in list(self._kept.items()):
                if not large.users and time.monotonic() - large.last_used > _IDLE_SECONDS:
                    del self._kept[key]
            self._watched = False
            if self._kept:
                self._watch()

    def _give_up(self, error: ScratchError) -> None:
        with self._lock:
            first, self._has_room = self._has_room, False
            self._kept.clear()
        if first:
            logger.warning(
                "%r is read slowly, because a temporary copy of its time slot cannot be kept (%s). "
                "Set TMPDIR to a writable folder on a disk with room.",
                self._name,
                str(error),
            )
