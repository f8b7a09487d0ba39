"""What each visibility format supplies, so that one reader serves them all."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle

ROWS_AT_ONCE = 2**17
"""Rows whose times and antennas are held at once while a file is listed."""
PRODUCTS = {1: "I", 2: "Q", 3: "U", 4: "V", -1: "RR", -2: "LL", -3: "RL", -4: "LR"}
PRODUCTS |= {-5: "XX", -6: "YY", -7: "XY", -8: "YX"}
"""By the codes of UVFITS and UVH5."""


@bundle
class Band:
    """The channels and correlations that one row holds."""

    frequency_hz: Array
    width_hz: Array
    window: Array
    """(channel,): the spectral window of each. No average spans two."""
    products: tuple[str, ...]
    """Such as XX or RL."""
    phasing_offset_hz: float = 0.0
    """How far above its stated frequency each channel was phased."""


@bundle
class Header:
    telescope: str
    antenna_names: tuple[str, ...]
    """The whole antenna table, which may list antennas that have no data."""
    antenna_numbers: Array
    """What the rows call them."""
    antenna_earth_m: Array
    """(antenna, 3), geocentric."""
    n_rows: int
    bands: dict[int, Band]
    centres: dict[int, tuple[float, float]]
    """Right ascension and declination in degrees, for the fields that are fixed on the sky."""
    unphased: frozenset[int] = frozenset()
    """Fields whose data are as correlated, and whose UVW are east, north and up."""
    antenna_flagged: Array | None = None
    diameter_m: float | None = None
    x_azimuth_deg: float | None = None
    stated_x_azimuth_deg: float | None = None
    """Where it is not believed: what the file says all the same, which a table must repeat."""
    weights_are_shares: bool = False
    """A weight under 1 is the share of samples kept. Otherwise only their ratios mean anything."""


class Labels(NamedTuple):
    """Each is (row,)."""

    time_unix_s: Array
    band: Array
    field: Array
    first: Array
    """The first antenna's number."""
    second: Array
    seconds: Array
    """Integration time; zero if unknown."""


class Values(NamedTuple):
    """Each is (row, channel, product), or can be broadcast to that."""

    data: Array
    weight: Array
    flag: Array


class Rows(Protocol):
    """An open file. `rows` rise."""

    def labels(self, rows: Array) -> Labels: ...

    def uvw_m(self, rows: Array) -> Array: ...

    def values(self, rows: Array, band: int, channels: slice) -> Values: ...


class Source(Protocol):
    @property
    def format(self) -> str: ...

    @property
    def header(self) -> Header: ...

    def opened(self) -> AbstractContextManager[Rows]: ...


def pieces(rows: Array, size: int) -> Iterator[Array]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def as_slice(rows: Array) -> slice | None:
    """The slice that picks these rows, if they are evenly spaced."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    return slice(int(rows[0]), int(rows[-1]) + 1, step) if (np.diff(rows) == step).all() else None


def typical_size(values: Array) -> float | None:
    """The median of the positive values, if there are any."""
    positive = np.ravel(values)[np.ravel(values) > 0]
    return float(np.median(positive)) if len(positive) else None
