"""The rows of a solve, read from whichever inputs hold them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Reader, Record, Visibilities

# Matrices are read this many entries at a time, so that they are packed while still in the cache.
_CACHED_ENTRIES = 2**18
# A file that is stored by baselines costs nearly as much to read for few subbands as for many.
_ENTRIES_BY_BASELINE = 2**21


def read_in_pieces(
    records: Sequence[Record],
    reader: Callable[[str], Reader],
    hands: tuple[int, int],
    antennas: Array | None,
) -> Iterator[Visibilities]:
    """As `read_rows`, a few rows at a time."""
    station = reader(records[0].file).listing.station
    entries = _CACHED_ENTRIES if station.origin is None else _ENTRIES_BY_BASELINE
    count = max(entries // len(station.antenna_names) ** 2, 1)
    for start in range(0, len(records), count):
        yield read_rows(records[start : start + count], reader, hands, antennas)


def read_rows(
    records: Sequence[Record],
    reader: Callable[[str], Reader],
    hands: tuple[int, int],
    antennas: Array | None,
) -> Visibilities:
    """`antennas` are the indices of those to keep, or None for all."""
    runs = [
        _of_antennas(reader(file).read(time, hands, np.array([x.subband for x in run])), antennas)
        for (file, time), run in groupby(records, lambda record: (record.file, record.time))
    ]
    if len(runs) == 1:
        return runs[0]
    weight = None
    if any(run.weight is not None for run in runs):
        weights = [np.ones(x.matrix.shape, "f4") if x.weight is None else x.weight for x in runs]
        weight = np.concatenate(weights)
    powers = [run.autocorrelations for run in runs if run.autocorrelations is not None]
    power = np.concatenate(powers) if len(powers) == len(runs) else None
    return Visibilities(np.concatenate([run.matrix for run in runs]), weight, power)


def _of_antennas(whole: Visibilities, antennas: Array | None) -> Visibilities:
    if antennas is None:
        return whole
    if not np.all((antennas >= 0) & (antennas < whole.matrix.shape[1])):
        raise InputError("The request names an antenna that the input does not have.")
    return Visibilities(
        whole.matrix.take(antennas, axis=1).take(antennas, axis=2),
        None
        if whole.weight is None
        else whole.weight.take(antennas, axis=1).take(antennas, axis=2),
        None if whole.autocorrelations is None else whole.autocorrelations[:, antennas],
    )
