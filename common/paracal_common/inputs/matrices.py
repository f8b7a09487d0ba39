"""What all readers do to covariances: bound, check, sample and unpack them."""

import hashlib
from functools import lru_cache

import numpy as np

from paracal_common import limits
from paracal_common.arrays import Array
from paracal_common.errors import InputError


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


@lru_cache(maxsize=4)
def _triangle(size: int, lower: bool) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(size) if lower else np.triu_indices(size)
    return rows, columns


def unpack_triangle(values: Array, out: Array, *, lower: bool) -> None:
    """Fill a Hermitian matrix from one triangle and the diagonal, given row by row."""
    rows, columns = _triangle(len(out), lower)
    out[columns, rows] = values.conj()
    out[rows, columns] = values


def triangle_side(count: int) -> int | None:
    """The side of the triangle that has `count` entries, if there is one."""
    side = int((2 * count) ** 0.5)
    return side if side * (side + 1) // 2 == count else None


def conjugated(covariance: Array, wanted: bool) -> Array:
    """Conjugate in place, if asked to."""
    if wanted:
        np.conjugate(covariance, out=covariance)
    return covariance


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
