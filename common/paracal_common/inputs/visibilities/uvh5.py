"""UVH5, pyuvdata's HDF5 format."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.hdf5 import Hdf5, as_text, open_hdf5
from paracal_common.inputs.visibilities.source import (
    PRODUCTS,
    Band,
    Header,
    Labels,
    Values,
    as_slice,
    typical_size,
)
from paracal_common.limits import MAX_CHANNELS, MAX_LISTED_ANTENNAS
from paracal_common.sky.astrometry import UNIX_EPOCH_JD

_EQUATORIAL = ("", "icrs", "fk5", "fk4")
_X_AZIMUTH_DEG = {"east": 90.0, "e": 90.0, "ew": 90.0, "north": 0.0, "n": 0.0, "ns": 0.0}
_COLUMNS = ("time_array", "ant_1_array", "ant_2_array", "uvw_array")


class Uvh5:
    format = "uvh5"

    def __init__(self, hdf5: Hdf5) -> None:
        self._file = hdf5.file
        band, shape = _band(hdf5), hdf5.dataset("Data/visdata").shape or (0,)
        lengths = {(hdf5.dataset(f"Header/{key}").shape or (0,))[0] for key in _COLUMNS}
        shapes = {hdf5.dataset(f"Data/{key}").shape for key in ("visdata", "flags", "nsamples")}
        cell = (len(band.frequency_hz), len(band.products))
        if lengths != {shape[0]} or len(shapes) > 1 or shape[1:] not in (cell, (1, *cell)):
            raise self._file.error(
                f"its data have shape {shape}, which does not fit its header. Write it again."
            )
        names = hdf5.strings("Header/antenna_names", MAX_LISTED_ANTENNAS)
        offsets = hdf5.numbers("Header/antenna_positions", (len(names), 3), "antenna, 3")
        centres, unphased = _fields(hdf5)
        self.header = Header(
            telescope=as_text(_small(hdf5, "telescope_name")),
            antenna_names=names,
            antenna_numbers=hdf5.numbers("Header/antenna_numbers", (len(names),), "antenna").astype(
                int
            ),
            antenna_earth_m=_centre(hdf5) + offsets,
            n_rows=shape[0],
            bands={0: band},
            centres=centres,
            unphased=unphased,
            diameter_m=typical_size(_small(hdf5, "antenna_diameters", np.zeros(0))),
            x_azimuth_deg=_x_azimuth(hdf5),
            weights_are_shares=True,
        )

    @contextmanager
    def opened(self) -> Iterator["_Rows"]:
        with open_hdf5(self._file) as hdf5:
            yield _Rows(hdf5)


class _Rows:
    def __init__(self, hdf5: Hdf5) -> None:
        self._hdf5 = hdf5

    def _column(self, key: str, rows: Array) -> Array:
        if not self._hdf5.has(f"Header/{key}"):
            return np.zeros(len(rows), int)
        dataset = self._hdf5.dataset(f"Header/{key}")
        if not dataset.shape:
            return np.full(len(rows), dataset[()])
        return np.asarray(dataset[as_slice(rows) or rows])

    def labels(self, rows: Array) -> Labels:
        return Labels(
            time_unix_s=(self._column("time_array", rows) - UNIX_EPOCH_JD) * 86400,
            band=np.zeros(len(rows), int),
            field=self._column("phase_center_id_array", rows),
            first=self._column("ant_1_array", rows).astype(int),
            second=self._column("ant_2_array", rows).astype(int),
            seconds=self._column("integration_time", rows),
        )

    def uvw_m(self, rows: Array) -> Array:
        return self._column("uvw_array", rows).reshape(len(rows), 3)

    def values(self, rows: Array, band: int, channels: slice) -> Values:
        def load(key: str) -> Array:
            dataset = self._hdf5.dataset(f"Data/{key}")
            window = (0,) * (dataset.ndim - 3)  # Early files have an axis for one spectral window.
            return np.asarray(dataset[(as_slice(rows) or rows, *window, channels)])

        data = load("visdata")
        if data.dtype.names:  # HERA's correlator stores pairs of integers.
            data = data["r"] + 1j * data["i"]
        if data.dtype.kind != "c":
            raise self._hdf5.file.error(f"its visdata hold {data.dtype}. Store complex numbers.")
        return Values(data, load("nsamples"), load("flags").astype(bool, copy=False))


def _small(hdf5: Hdf5, key: str, default: Any = None) -> Any:
    """A dataset of the header. It must be there unless it has a default."""
    if default is not None and not hdf5.has(f"Header/{key}"):
        return default
    dataset = hdf5.dataset(f"Header/{key}")
    if dataset.shape is None and default is not None:
        return default
    if dataset.nbytes > 8 * MAX_CHANNELS:
        raise hdf5.file.error(f"its {key} is past the limit of {MAX_CHANNELS} values. Split it.")
    return dataset[()]


def _band(hdf5: Hdf5) -> Band:
    frequency = np.ravel(_small(hdf5, "freq_array")).astype(float)
    if hdf5.has("Header/flex_spw_polarization_array"):
        raise hdf5.file.error(
            "keeps each polarisation in a spectral window of its own. Write it again after "
            "pyuvdata's remove_flex_pol()."
        )
    return Band(
        frequency_hz=frequency,
        width_hz=np.broadcast_to(abs(np.ravel(_small(hdf5, "channel_width"))), len(frequency)),
        window=np.ravel(_small(hdf5, "flex_spw_id_array", np.zeros(len(frequency), int))),
        products=tuple(
            PRODUCTS.get(code, str(code)) for code in _small(hdf5, "polarization_array").tolist()
        ),
    )


def _centre(hdf5: Hdf5) -> Array:
    import erfa

    latitude, longitude, height = (_small(hdf5, k) for k in ("latitude", "longitude", "altitude"))
    if not (abs(latitude) <= 90 and math.isfinite(longitude + height)):
        return np.zeros(3)
    return np.asarray(erfa.gd2gc(erfa.WGS84, np.radians(longitude), np.radians(latitude), height))


def _fields(hdf5: Hdf5) -> tuple[dict[int, tuple[float, float]], frozenset[int]]:
    """The phase centres that are fixed on the sky, and the fields that are not phased."""
    entries = _catalogue(hdf5)
    centres = {
        number: (math.degrees(entry["cat_lon"]), math.degrees(entry["cat_lat"]))
        for number, entry in entries.items()
        if as_text(entry["cat_type"]) == "sidereal" and as_text(entry["cat_frame"]) in _EQUATORIAL
    }
    kinds = {number: as_text(entry["cat_type"]) for number, entry in entries.items()}
    return centres, frozenset(n for n, kind in kinds.items() if kind in ("unprojected", "unphased"))


def _catalogue(hdf5: Hdf5) -> dict[int, dict[str, Any]]:
    """The format has kept its phase centres as groups, as JSON text, and as one pair of angles."""
    top = "phase_center_catalog"
    if not hdf5.has(f"Header/{top}"):
        if as_text(_small(hdf5, "phase_type", "")) != "phased":
            return {0: {"cat_type": "unprojected"}}
        ra, dec = (_small(hdf5, f"phase_center_{angle}") for angle in ("ra", "dec"))
        return {0: {"cat_type": "sidereal", "cat_frame": "", "cat_lon": ra, "cat_lat": dec}}
    entries = {}
    for name in hdf5.names(f"Header/{top}"):
        if hdf5.has(f"Header/{top}/{name}/cat_type"):
            keys = ("cat_type", "cat_frame", "cat_lon", "cat_lat")
            entries[int(name)] = {key: _small(hdf5, f"{top}/{name}/{key}", "") for key in keys}
        else:
            entry = json.loads(as_text(_small(hdf5, f"{top}/{name}")))
            entries[int(entry.get("cat_id", name))] = entry
    return entries


def _x_azimuth(hdf5: Hdf5) -> float | None:
    """Writers that do not know the feeds' angles leave them all zero, which is not believed."""
    angles = np.degrees(_small(hdf5, "feed_angle", np.zeros((1, 2))))
    feeds = [as_text(feed).lower() for feed in _small(hdf5, "feed_array", [["", ""]])[0]]
    if sorted(feeds) == ["x", "y"] and round(abs(angles[0, 0] - angles[0, 1])) % 180 == 90:
        return float(angles[0, feeds.index("x")])
    return _X_AZIMUTH_DEG.get(as_text(_small(hdf5, "x_orientation", "")).lower())
