"""What all readers do to covariances: bound, check, sample and unpack them."""

import hashlib
import zlib
from functools import lru_cache

import numpy as np

from paracal_common import limits
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Visibilities


def check_sizes(
    name: str, *, times: int = 1, polarisations: int = 1, subbands: int = 1, antennas: int = 2
) -> None:
    """Refuse a header that is empty or past the limits."""
    for count, least, most, what in (
        (times, 1, limits.MAX_TIME_SLOTS, "time slots"),
        (polarisations, 1, limits.MAX_POLARISATIONS, "polarisations"),
        (subbands, 1, limits.MAX_SUBBANDS, "subbands"),
        (antennas, 2, limits.MAX_ANTENNAS, "antennas"),
        (times * subbands, 1, limits.MAX_RECORDS, "subband samples"),
    ):
        if count < least:
            raise InputError(f"{name}: has {count} {what}, too few to calibrate. Check the data.")
        if count > most:
            raise InputError(
                f"{name}: has {count} {what}, past the limit of {most}. Check the order of "
                "the axes, or split the data."
            )


def is_unix_time(seconds: Array) -> Array:
    """From 1970 to 2100. Milliseconds, and seconds since the MJD epoch, lie beyond."""
    return np.asarray((seconds >= 0) & (seconds < 4.1e9))


def is_hermitian(matrix: Array) -> bool:
    """Whether most entries mirror each other. Blank and invalid ones count for nothing."""
    upper = np.triu_indices(len(matrix), 1)
    above, below = matrix[upper], matrix.T[upper].conj()
    with np.errstate(all="ignore"):
        size = abs(above) + abs(below)
        telling = np.isfinite(size) & (size > 0)
        differs = telling & (abs(above - below) > 1e-3 * size)
    return bool(differs.sum() <= telling.sum() / 2)


def sample_rows(size: int) -> slice:
    """The rows of a matrix that stand for it in a digest."""
    return slice(size // 2, min(size, size // 2 + 4))


def digest(sample: Array, *identity: float | Array) -> int:
    """Hash a sample of one subband with whatever else tells it apart. Zero if it is blank."""
    if not (np.isfinite(sample) & (sample != 0)).any():
        return 0
    hashed = hashlib.sha1(sample.tobytes(), usedforsecurity=False)
    for part in identity:
        hashed.update(np.asarray(part, np.float64).tobytes())
    return int.from_bytes(hashed.digest()[:7]) + 1


def sample_digest(*samples: Array) -> int:
    """A quick hash of parts of one matrix, to notice a change. It is never zero."""
    value = 0
    for sample in samples:
        value = zlib.crc32(np.ascontiguousarray(sample).reshape(-1).view(np.uint8).data, value)
    return value or 1


@lru_cache(maxsize=8)
def triangle_places(size: int, *, lower: bool) -> tuple[Array, Array]:
    """For each entry of a Hermitian matrix, its place in a triangle that is stored row by row
    with the diagonal, and whether that place holds its conjugate."""
    rows, columns = np.tril_indices(size) if lower else np.triu_indices(size)
    place = np.empty((size, size), np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    below = np.tri(size, k=-1, dtype=bool)
    return place, below.T if lower else below


class Unpacker:
    """Fills a matrix from stored values in two passes: one to gather and one to conjugate."""

    def __init__(self, place: Array, mirrored: Array) -> None:
        self._place = np.ascontiguousarray(place)
        self._signs = np.ones((len(place), 2 * len(place)), np.float32)
        self._signs[:, 1::2][mirrored] = -1

    def fill(self, values: Array, matrix: Array) -> None:
        values.astype(matrix.dtype, copy=False).take(self._place, out=matrix, mode="clip")
        parts = matrix.view(matrix.real.dtype)
        with np.errstate(invalid="ignore"):
            parts *= self._signs


def triangle_side(count: int) -> int | None:
    """The side of the triangle that has `count` entries, if there is one."""
    side = int((2 * count) ** 0.5)
    return side if side * (side + 1) // 2 == count else None


def visibilities(matrix: Array, hands: tuple[int, int], *, conjugate: bool) -> Visibilities:
    """Full matrices as a reader returns them, conjugated in place if asked for."""
    if conjugate:
        np.conjugate(matrix, out=matrix)
    powers = matrix.diagonal(axis1=1, axis2=2).real.copy() if hands[0] == hands[1] else None
    return Visibilities(matrix, None, powers)


def by_subband(name: str, keys: Array) -> tuple[Array, Array]:
    """The distinct keys of a run of samples, and a (time, key) table of indices into the run.

    The table holds -1 where a key has fewer samples than others.
    """
    distinct, column, counts = np.unique(keys, return_inverse=True, return_counts=True)
    check_sizes(name, times=int(counts.max()), subbands=len(distinct))
    order = np.argsort(column, kind="stable")
    table = np.full((counts.max(), len(distinct)), -1)
    table[np.arange(len(keys)) - np.repeat(counts.cumsum() - counts, counts), column[order]] = order
    return distinct, table


def runs(indices: Array) -> list[tuple[int, int]]:
    """The start and stop of each stretch in which the indices rise by one."""
    starts = np.flatnonzero(np.diff(indices, prepend=-2) != 1).tolist()
    return list(zip(starts, [*starts[1:], len(indices)], strict=False))
