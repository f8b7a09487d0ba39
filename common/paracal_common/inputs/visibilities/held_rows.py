"""The rows of a small time slot, read once and held in memory.

A slot is asked for many times: for each pair of hands, and for the few subbands of each search. In
a file that is stored by rows, every such reading would cost about as much as reading all of it.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.visibilities.index import Integration
from paracal_common.inputs.visibilities.source import Labels, Rows, Values, as_slice

# For all inputs together. One slot is always held, and the largest takes about 200 MB.
_MOST_BYTES = 2**26


class HeldRows:
    """Meets `Rows`, for some integrations of one band. What it returns must not be altered."""

    def __init__(
        self, rows: Rows, integrations: Sequence[Integration], band: int, n_channels: int
    ) -> None:
        self._rows = np.sort(np.concatenate([each.rows() for each in integrations]))
        self._labels, self._uvw_m = rows.labels(self._rows), rows.uvw_m(self._rows)
        values = rows.values(self._rows, band, slice(0, n_channels))
        self._values = Values(*(np.array(x, copy=None, ndmin=3) for x in values))
        self.nbytes = sum(x.nbytes for x in (*self._labels, self._uvw_m, *self._values))

    def labels(self, rows: Array) -> Labels:
        places = self._places(rows)
        return Labels(*(column[places] for column in self._labels))

    def uvw_m(self, rows: Array) -> Array:
        return np.asarray(self._uvw_m[self._places(rows)])

    def values(self, rows: Array, band: int, channels: slice | Array) -> Values:
        places = self._places(rows)
        return Values(
            *(_of_channels(x if len(x) == 1 else x[places], channels) for x in self._values)
        )

    def _places(self, rows: Array) -> Array | slice:
        if self._rows[-1] - self._rows[0] == len(self._rows) - 1:
            places = rows - self._rows[0]
        else:
            places = np.searchsorted(self._rows, rows)
        return as_slice(places) or places


def _of_channels(values: Array, channels: slice | Array) -> Array:
    if values.shape[1] == 1:
        return values
    return values[:, channels] if isinstance(channels, slice) else values.take(channels, axis=1)


@dataclass
class _Entry:
    reading: threading.Lock = field(default_factory=threading.Lock)
    bands: dict[int, HeldRows] = field(default_factory=dict)
    last_used: float = 0.0


class Shelf:
    """Thread-safe. A slow file holds up only those who wait for the same slot of it."""

    def __init__(self, idle_seconds: float) -> None:
        self._idle_seconds, self._watched = idle_seconds, False
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def held(self, key: Hashable, read: Callable[[], dict[int, HeldRows]]) -> dict[int, HeldRows]:
        """Each band's rows as they were last read under this key, or else new ones."""
        with self._lock:
            entry = self._entries.pop(key, None) or _Entry()
            while self._bytes() > _MOST_BYTES:
                self._entries.popitem(last=False)
            self._entries[key], entry.last_used = entry, time.monotonic()
            if not self._watched:
                self._watch()
        with entry.reading:
            entry.bands = entry.bands or read()
            return entry.bands

    def _bytes(self) -> int:
        return sum(rows.nbytes for entry in self._entries.values() for rows in entry.bands.values())

    def _watch(self) -> None:
        timer = threading.Timer(self._idle_seconds / 4, self._drop_idle)
        timer.daemon = self._watched = True
        timer.start()

    def _drop_idle(self) -> None:
        with self._lock:
            for key, entry in list(self._entries.items()):
                if time.monotonic() - entry.last_used > self._idle_seconds:
                    del self._entries[key]
            self._watched = False
            if self._entries:
                self._watch()
