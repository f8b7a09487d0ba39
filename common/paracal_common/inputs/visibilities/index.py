"""Which rows make up each time, and which channels each subband, found without the data."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from paracal_common import limits
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.errors import InputError
from paracal_common.inputs import matrices
from paracal_common.inputs.visibilities.source import ROWS_AT_ONCE, Band, Header, Rows

_SAME_TIME_S = 1e-3
"""Well over the rounding of a Julian date, and well under any integration."""
_GAP_STEPS = 1.5
"""A step this many times the usual one, in time or in frequency, ends an average."""


class Integration(NamedTuple):
    """The rows of one band at one time, as runs of consecutive rows."""

    time_unix_s: float
    field: int
    starts: Array
    lengths: Array

    def rows(self) -> Array:
        before = np.cumsum(self.lengths) - self.lengths
        offsets = np.repeat(self.starts - before, self.lengths)
        return np.asarray(offsets + np.arange(len(offsets)))


@bundle
class Times:
    slots: list[dict[int, list[Integration]]]
    """For each time after averaging, the integrations of each band."""
    time_unix_s: Array
    """Of every integration."""
    antenna_numbers: Array
    """Of the antennas that have a row, rising."""
    seconds: float
    """The longest integration; zero if the file does not say."""


def index_times(name: str, header: Header, rows: Rows, average: int) -> Times:
    runs, numbers, seconds = [], np.zeros(0, int), 0.0
    for start in range(0, header.n_rows, ROWS_AT_ONCE):
        labels = rows.labels(np.arange(start, min(start + ROWS_AT_ONCE, header.n_rows)))
        keys = np.stack([labels.time_unix_s, labels.band, labels.field])
        firsts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
        runs.append((*keys[:, firsts], start + firsts, np.diff(firsts, append=keys.shape[1])))
        numbers = np.union1d(numbers, np.r_[labels.first, labels.second])
        seconds = float(np.max(labels.seconds, where=np.isfinite(labels.seconds), initial=seconds))
    if not runs:
        raise InputError(f"{name}: has no rows of data. Copy it again, whole.")
    time, band, field, starts, lengths = map(np.concatenate, zip(*runs, strict=True))
    if not matrices.is_unix_time(time).all():
        raise InputError(f"{name}: has rows whose time is not valid. Copy or write it again.")
    if unknown := set(np.unique(band).tolist()) - set(header.bands):
        raise InputError(
            f"{name}: has rows of spectral set-up {min(unknown):g}, which it does not describe. "
            "Copy or write it again."
        )
    distinct = np.unique(time)
    distinct = distinct[np.r_[True, np.diff(distinct) > _SAME_TIME_S]]
    matrices.check_sizes(name, times=-(-len(distinct) // average))
    moment = np.searchsorted(distinct, time, "right") - 1
    order = np.lexsort((starts, field, band, moment))
    changes = np.diff([moment[order], band[order], field[order]], axis=1).any(axis=0)
    found: list[dict[int, Integration]] = [{} for _ in distinct]
    for members in np.split(order, np.flatnonzero(changes) + 1):
        at, first = moment[members[0]], members[0]
        integration = Integration(
            distinct[at], int(field[first]), starts[members], lengths[members]
        )
        # Several fields at one time are the same signals, phased to several places.
        found[at].setdefault(int(band[first]), integration)
    return Times(_averaged(found, distinct, average), distinct, numbers, seconds)


def _averaged(
    found: list[dict[int, Integration]], time_unix_s: Array, average: int
) -> list[dict[int, list[Integration]]]:
    fields = [min(integration.field for integration in bands.values()) for bands in found]
    edges = _edges(time_unix_s, np.array(fields), average)
    slots: list[dict[int, list[Integration]]] = []
    for start, stop in pairwise(edges):
        slots.append(defaultdict(list))
        for bands in found[start:stop]:
            for band, integration in bands.items():
                slots[-1][band].append(integration)
    return [dict(slot) for slot in slots]


def _edges(values: Array, kinds: Array, average: int) -> Array:
    """The bounds of groups of `average` values, none of which spans a gap or two kinds."""
    steps = abs(np.diff(values))
    usual = np.median(steps) if len(steps) else 0.0
    breaks = np.flatnonzero((steps > _GAP_STEPS * usual) | (np.diff(kinds) != 0)) + 1
    stretches = zip([0, *breaks], [*breaks, len(values)], strict=True)
    return np.concatenate([*(np.arange(a, b, average) for a, b in stretches), [len(values)]])


@bundle
class Subbands:
    """Each is (subband,). A subband is a run of one band's channels."""

    band: Array
    start: Array
    stop: Array
    frequency_hz: Array
    width_hz: Array


def index_subbands(name: str, bands: dict[int, Band], average: int) -> Subbands:
    parts = []
    for number, band in bands.items():
        sound = [
            np.isfinite(x).all() and x.min(initial=1) > 0
            for x in (band.frequency_hz, band.width_hz)
        ]
        if not (
            all(sound) and len(band.frequency_hz) == len(band.width_hz) == len(band.window) > 0
        ):
            raise InputError(
                f"{name}: its channels' frequencies or widths are not valid. Write it again."
            )
        edges = _edges(band.frequency_hz, band.window, average)
        start, count = edges[:-1], np.diff(edges)
        middle = np.add.reduceat(band.frequency_hz, start) / count
        width = np.add.reduceat(band.width_hz, start)
        parts.append((np.full(len(start), number), start, edges[1:], middle, width))
    subbands = Subbands(*map(np.concatenate, zip(*parts, strict=True)))
    if len(subbands.band) > limits.MAX_SUBBANDS:
        raise InputError(
            f"{name}: has {len(subbands.band)} subbands, past the limit of "
            f"{limits.MAX_SUBBANDS}. Combine channels with --average-channels."
        )
    return subbands
