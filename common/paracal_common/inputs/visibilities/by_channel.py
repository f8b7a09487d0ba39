"""A copy of some rows on disk, ordered so that a few channels can be read without the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.visibilities.gathering import Layout, gather
from paracal_common.inputs.visibilities.index import Integration
from paracal_common.inputs.visibilities.scratch import Scratch
from paracal_common.inputs.visibilities.source import Labels, Rows, Values, pieces

_VALUES_AT_ONCE = 2**18
"""Rows times channels of one piece. With four products, about 13 MB."""
_ENTRY = np.dtype([("data", np.complex64), ("weight", np.float32), ("flag", bool)])


class ChannelCopy:
    """One pair of hands of one band. Each piece of rows is stored as (channel, row, product)."""

    def __init__(
        self, rows: Rows, layout: Layout, integrations: Sequence[Integration], band: int, hands: str
    ) -> None:
        whole = layout.header.bands[band]
        names = tuple(dict.fromkeys((hands, hands[::-1])))
        header = replace(layout.header, bands={band: replace(whole, products=names)})
        self._layout = replace(layout, header=header)
        self._integrations, self._hands = integrations, hands
        self._rows = np.sort(np.concatenate([each.rows() for each in integrations]))
        n_channels, self._n_products = len(whole.frequency_hz), len(names)
        self._piece_rows = max(_VALUES_AT_ONCE // n_channels, 1)
        self._file = Scratch()
        self._file.require_room(len(self._rows) * n_channels * len(names) * _ENTRY.itemsize)
        self._offsets = []
        products = [whole.products.index(name) for name in names]
        for part in pieces(self._rows, self._piece_rows):
            values = rows.values(part, band, slice(0, n_channels))
            piece = np.empty((n_channels, len(part), len(names)), _ENTRY)
            for field, array in values._asdict().items():
                with np.errstate(over="ignore"):
                    wanted = np.broadcast_to(array, values.data.shape)[..., products]
                    piece[field] = wanted.swapaxes(0, 1)
            self._offsets.append(self._file.append(piece))

    def gather(self, rows: Rows, run: Array) -> tuple[Array, Array]:
        """As `gather`. Only labels and UVW are read from `rows`."""
        return gather(_CopiedRows(rows, self), self._layout, self._integrations, run, self._hands)

    def values(self, rows: Array, channels: slice) -> Values:
        numbers, within = np.divmod(np.searchsorted(self._rows, rows), self._piece_rows)
        n_channels = channels.stop - channels.start
        found = np.empty((len(rows), n_channels, self._n_products), _ENTRY)
        for number in np.unique(numbers).tolist():
            n_rows = min(self._piece_rows, len(self._rows) - number * self._piece_rows)
            piece = np.empty((n_channels, n_rows, self._n_products), _ENTRY)
            self._file.fill(self._offsets[number] + channels.start * piece[0].nbytes, piece)
            own = numbers == number
            found[own] = piece.take(within[own], axis=1).swapaxes(0, 1)
        return Values(found["data"], found["weight"], found["flag"])


@dataclass(frozen=True)
class _CopiedRows:
    original: Rows
    copy: ChannelCopy

    def labels(self, rows: Array) -> Labels:
        return self.original.labels(rows)

    def uvw_m(self, rows: Array) -> Array:
        return self.original.uvw_m(rows)

    def values(self, rows: Array, band: int, channels: slice) -> Values:
        return self.copy.values(rows, channels)
