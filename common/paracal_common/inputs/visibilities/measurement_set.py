"""Measurement Sets (version 2), read through python-casacore."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.visibilities.casa_tables import CASACORE, open_table
from paracal_common.inputs.visibilities.source import (
    Band,
    Header,
    Labels,
    Values,
    as_slice,
    typical_size,
)
from paracal_common.limits import MAX_CHANNELS, MAX_LISTED_ANTENNAS
from paracal_common.sky.astrometry import UNIX_EPOCH_JD

_MJD_AT_UNIX_EPOCH_S = 40587 * 86400
_PRODUCTS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
_EQUATORIAL = ("J2000", "ICRS", "B1950", "APP", "JMEAN", "JTRUE")
"""Frames within a degree of one another, which is near enough to tell a sign."""
_CACHE_MIB = 4
"""For each column. Left alone, casacore keeps every tile of which it has read a part."""
_NEEDED = ("TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA_DESC_ID")


class MeasurementSet:
    format = "measurement-set"

    def __init__(self, path: Path, name: str, root: Path | None, column: str | None) -> None:
        self._path, self._name, self._root = path, name, root
        self.column = (column or "DATA").upper()
        with open_table(path, name, root) as main, CASACORE:
            self.columns, n_rows = set(main.colnames()), main.nrows()
            self._check(main)
            spectrum = "WEIGHT_SPECTRUM"
            self.has_spectrum = spectrum in self.columns and main.iscelldefined(spectrum, 0)
            self.atomic_time = _frame(main, "TIME") == "TAI"
        with self._subtable("ANTENNA") as antennas:
            names = tuple(antennas.getcol("NAME"))
            if len(set(names)) < len(names):
                names = tuple(antennas.getcol("STATION"))
            earth_m, flagged = antennas.getcol("POSITION"), antennas.getcol("FLAG_ROW")
            diameter_m = typical_size(antennas.getcol("DISH_DIAMETER"))
        self.header = Header(
            telescope=self._telescope(),
            antenna_names=names,
            antenna_numbers=np.arange(len(names)),
            antenna_earth_m=np.reshape(earth_m, (len(names), 3)),
            n_rows=n_rows,
            bands=self._bands(),
            centres=self._centres(),
            antenna_flagged=flagged,
            diameter_m=diameter_m,
            stated_x_azimuth_deg=self._x_receptor_angle(),
        )
        # A file that is cut off lacks its last rows, which nothing else may read until much later.
        with self.opened() as rows:
            last = np.array([n_rows - 1])
            rows.uvw_m(last)
            if band := self.header.bands.get(number := int(rows.labels(last).band[0])):
                rows.values(last, number, slice(0, len(band.frequency_hz)))

    def _check(self, main: Any) -> None:
        name = self._name
        if lacking := [column for column in _NEEDED if column not in self.columns]:
            raise InputError(
                f"{name}: is a CASA table, but not a Measurement Set: it has no column "
                f"{lacking[0]}. Give a set of visibilities."
            )
        if not main.nrows():
            raise _empty(name)
        held = sorted(c for c in self.columns if "complex" in main.getcoldesc(c)["valueType"])
        if self.column not in held or not main.iscelldefined(self.column, 0):
            raise InputError(
                f"{name}: has no visibilities in a column {self.column}. Give --data-column; "
                f"it has {', '.join(held) or 'none'}."
            )
        if (scale := _frame(main, "TIME")) not in ("", "UTC", "TAI"):
            raise InputError(f"{name}: its times are in {scale}. Convert them to UTC.")

    @contextmanager
    def _subtable(self, key: str) -> Iterator[Any]:
        """Found by its folder. The main table's keyword for it could point anywhere."""
        name = f"{self._name}: its table {key}"
        with open_table(self._path / key, name, self._root) as table, CASACORE:
            if not table.nrows() and key not in ("OBSERVATION", "FEED"):
                raise _empty(name)
            if table.nrows() > MAX_LISTED_ANTENNAS:
                raise InputError(f"{name}: is past the limit of {MAX_LISTED_ANTENNAS} rows.")
            yield table

    def _telescope(self) -> str:
        if not os.path.lexists(self._path / "OBSERVATION"):
            return ""
        with self._subtable("OBSERVATION") as table:
            return str(table.getcell("TELESCOPE_NAME", 0)).strip() if table.nrows() else ""

    def _x_receptor_angle(self) -> float | None:
        """It serves only the exports, so a set whose table FEED cannot be read is still solved."""
        with suppress(InputError), self._subtable("FEED") as table:
            for row in range(table.nrows()):  # Rows of unused antennas may be blank.
                angles = np.degrees(table.getcell("RECEPTOR_ANGLE", row))
                feeds = [feed.upper() for feed in table.getcell("POLARIZATION_TYPE", row)]
                if sorted(feeds) == ["X", "Y"] and round(abs(angles[0] - angles[1])) % 180 == 90:
                    return float(angles[feeds.index("X")])
        return None

    def _bands(self) -> dict[int, Band]:
        with self._subtable("DATA_DESCRIPTION") as table:
            windows, setups = (
                table.getcol(f"{k}_ID").tolist() for k in ("SPECTRAL_WINDOW", "POLARIZATION")
            )
        with self._subtable("POLARIZATION") as table:
            codes = [table.getcell("CORR_TYPE", setup).tolist() for setup in setups]
        with self._subtable("SPECTRAL_WINDOW") as table:
            if table.getcol("NUM_CHAN")[windows].sum() > MAX_CHANNELS:
                raise InputError(f"{self._name}: has over {MAX_CHANNELS} channels. Split it.")
            channels = [[table.getcell(c, w) for c in ("CHAN_FREQ", "CHAN_WIDTH")] for w in windows]
        return {
            number: Band(
                frequency_hz=frequency,
                width_hz=abs(width),
                window=np.zeros(len(frequency), int),
                products=tuple(_PRODUCTS.get(code, str(code)) for code in codes[number]),
            )
            for number, (frequency, width) in enumerate(channels)
        }

    def _centres(self) -> dict[int, tuple[float, float]]:
        with self._subtable("FIELD") as table:
            frames = _frames(table, "PHASE_DIR")
            angles = [np.degrees(table.getcell("PHASE_DIR", row)[0]) for row in range(len(frames))]
            moving = np.zeros(len(frames), bool)
            if "EPHEMERIS_ID" in table.colnames():
                moving = table.getcol("EPHEMERIS_ID") >= 0
        return {
            row: (float(ra), float(dec))
            for row, (ra, dec) in enumerate(angles)
            if frames[row] in _EQUATORIAL and not moving[row]
        }

    @contextmanager
    def opened(self) -> Iterator["_Rows"]:
        with open_table(self._path, self._name, self._root) as table:
            with CASACORE:
                for column in self.columns & {self.column, "FLAG", "WEIGHT_SPECTRUM"}:
                    table.setmaxcachesize(column, _CACHE_MIB)
            yield _Rows(self, table)


class _Rows:
    def __init__(self, source: MeasurementSet, table: Any) -> None:
        self._source, self._table = source, table

    def _get(self, column: str, rows: Array, channels: slice | None = None) -> Array:
        if column not in self._source.columns:
            return np.zeros(len(rows), int)
        with CASACORE:
            even = as_slice(rows)
            table = self._table if even else self._table.selectrows(rows)
            picked = (even.start, len(rows), even.step) if even else (0, len(rows), 1)
            try:
                if channels is None:
                    return np.asarray(table.getcol(column, *picked))
                cell = self._table.getcell(column, int(rows[0]))
                if not channels.start and len(cell) == channels.stop:
                    # Whole cells are read many times faster than slices, and in place faster still.
                    values = np.empty((len(rows), *cell.shape), cell.dtype)
                    table.getcolnp(column, values, *picked)
                    return values
                corners = [channels.start, -1], [channels.stop - 1, -1]
                return np.asarray(table.getcolslice(column, *corners, [], *picked))
            finally:
                if not even:
                    table.close()

    def labels(self, rows: Array) -> Labels:
        time = self._get("TIME", rows) - _MJD_AT_UNIX_EPOCH_S
        exposure = self._get("EXPOSURE", rows)
        return Labels(
            time_unix_s=_utc(time) if self._source.atomic_time else time,
            band=self._get("DATA_DESC_ID", rows),
            field=self._get("FIELD_ID", rows),
            first=self._get("ANTENNA1", rows),
            second=self._get("ANTENNA2", rows),
            seconds=exposure if exposure.any() else self._get("INTERVAL", rows),
        )

    def uvw_m(self, rows: Array) -> Array:
        return self._get("UVW", rows)

    def values(self, rows: Array, band: int, channels: slice) -> Values:
        source = self._source
        data = self._get(source.column, rows, channels)
        if data.shape[2] != len(source.header.bands[band].products):
            raise ValueError("its data and its table POLARIZATION differ in their correlations")
        if source.has_spectrum:
            weight = self._get("WEIGHT_SPECTRUM", rows, channels)
        else:
            weight = self._get("WEIGHT", rows)[:, None]
        flag = self._get("FLAG", rows, channels)
        flag[self._get("FLAG_ROW", rows).astype(bool)] = True
        return Values(data, weight, flag)


def _empty(name: str) -> InputError:
    return InputError(
        f"{name}: has no rows. Copy the set again, whole: an old one reads as empty without its "
        "table.lock files."
    )


def _frame(table: Any, column: str) -> str:
    return str(table.getcolkeywords(column).get("MEASINFO", {}).get("Ref", ""))


def _frames(table: Any, column: str) -> list[str]:
    """The frame of each row, which another column may give as a code."""
    about = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in about:
        return [about.get("Ref", "J2000")] * int(table.nrows())
    names = dict(
        zip(about.get("TabRefCodes", [0]), about.get("TabRefTypes", ["J2000"]), strict=True)
    )
    return [names.get(code, str(code)) for code in table.getcol(about["VarRefCol"])]


def _utc(atomic_unix_s: Array) -> Array:
    import erfa

    day = erfa.ufunc.taiutc(UNIX_EPOCH_JD, atomic_unix_s / 86400)
    return np.asarray((day[0] - UNIX_EPOCH_JD + day[1]) * 86400)
