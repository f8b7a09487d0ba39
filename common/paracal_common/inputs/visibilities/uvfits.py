"""UVFITS: random groups, one for each baseline and time, followed by AIPS's tables."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.files import InputFile
from paracal_common.inputs.fits import small_table
from paracal_common.inputs.visibilities.source import (
    PRODUCTS,
    Band,
    Header,
    Labels,
    Values,
    typical_size,
)
from paracal_common.limits import MAX_CHANNELS
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.sky.astrometry import UNIX_EPOCH_JD

_STORED = {-32: ">f4", -64: ">f8", 16: ">i2", 32: ">i4"}
_CORR2UVFITS = "UV FITS writer of RBW"
_BLOCK_BYTES = 2880
_SKIPPED_BYTES = 8192
"""Reading past a gap this long costs about as much as another call to the system."""
_BYTES_AT_ONCE = 2**22
_LARGE_BASELINES = 65536
"""Codes from here up are 2048 a + b + 65536; lower ones are 256 a + b. A file may mix them."""
_X_AZIMUTH_DEG = {"east": 90.0, "north": 0.0}


class Uvfits:
    format = "uvfits"

    def __init__(self, file: InputFile, hdus: Any) -> None:
        self.file, primary = file, hdus[0].header
        self.stored = np.dtype(_STORED[primary["BITPIX"]])
        self.scale, self.zero = primary.get("BSCALE", 1.0), primary.get("BZERO", 0.0)
        self.n_parameters = int(primary["PCOUNT"])
        self.parameters: dict[str, list[tuple[int, float, float]]] = defaultdict(list)
        """By name: the place, scale and zero of each part. A date is the sum of two."""
        for index in range(self.n_parameters):
            name, scale, zero = (f"{key}{index + 1}" for key in ("PTYPE", "PSCAL", "PZERO"))
            part = (index, float(primary.get(scale, 1)), float(primary.get(zero, 0)))
            self.parameters[str(primary[name]).upper().split("-")[0].strip("_ ")].append(part)
        axes = {
            str(primary[f"CTYPE{n}"]).strip().upper(): n for n in range(2, primary["NAXIS"] + 1)
        }
        sizes = {name: int(primary[f"NAXIS{n}"]) for name, n in axes.items()}
        self.row_items = self.n_parameters + math.prod(sizes.values())
        self.offset, n_rows = int(hdus[0].fileinfo()["datLoc"]), int(primary["GCOUNT"])
        # FITS fills whole blocks, though some writers stop at the last table's last byte.
        end = hdus[-1].fileinfo()["datLoc"] + hdus[-1].size
        if end > file.size or (end < file.size and file.size % _BLOCK_BYTES):
            raise file.error("is cut off. Copy it again.")
        self._check_layout(sizes)
        self.places = self.n_parameters + _places(sizes)
        """(channel, product, part): where each number lies in a group."""
        if "AIPS AN" not in hdus:
            raise file.error("has no antenna table (AIPS AN), so it may be cut off. Copy it again.")
        antennas, about = small_table(file, hdus["AIPS AN"]), hdus["AIPS AN"].header
        atomic = str(about.get("TIMSYS", about.get("TIMESYS", "UTC"))).strip() == "IAT"
        self.clock_offset_s = float(about.get("IATUTC", 0)) if atomic else 0.0
        orientation = about.get("XORIENT", primary.get("XORIENT", ""))
        self.header = Header(
            telescope=str(primary.get("TELESCOP", about.get("ARRNAM", ""))).strip(),
            antenna_names=tuple(str(name).strip() for name in antennas["ANNAME"]),
            antenna_numbers=np.array(antennas["NOSTA"], int),
            antenna_earth_m=_positions(about, np.array(antennas["STABXYZ"], float)),
            n_rows=n_rows,
            bands=self._bands(hdus, axes, sizes),
            centres=self._centres(hdus, axes),
            diameter_m=typical_size(antennas["DIAMETER"]) if "DIAMETER" in antennas.names else None,
            x_azimuth_deg=_X_AZIMUTH_DEG.get(
                str(orientation).strip().lower(), _feed_angle(antennas) or None
            ),
            stated_x_azimuth_deg=_feed_angle(antennas),
        )

    def _check_layout(self, sizes: dict[str, int]) -> None:
        named = set(self.parameters)
        lacking = {"UU", "VV", "WW", "DATE"} - named | {"COMPLEX", "STOKES", "FREQ"} - set(sizes)
        if not {"ANTENNA1", "ANTENNA2"} <= named:
            lacking |= {"BASELINE"} - named
        if lacking:
            raise self.file.error(f"is not UVFITS: it has no {min(lacking)}. Write it again.")
        if sizes["COMPLEX"] not in (2, 3) or not 0 < sizes["STOKES"] <= 4:
            raise self.file.error("its COMPLEX or STOKES axis is not valid. Write it again.")
        if not 0 < math.prod(sizes.values()) // sizes["COMPLEX"] // sizes["STOKES"] <= MAX_CHANNELS:
            raise self.file.error(f"has no channels, or over {MAX_CHANNELS}. Check or split it.")

    def _bands(self, hdus: Any, axes: dict[str, int], sizes: dict[str, int]) -> dict[int, Band]:
        """By frequency set-up. The table AIPS FQ gives each spectral window's offset and step."""
        primary, n_windows = hdus[0].header, sizes.get("IF", 1)

        def axis(name: str) -> tuple[float, float, Array]:
            n = axes[name]
            steps = np.arange(1, sizes[name] + 1) - primary.get(f"CRPIX{n}", 1.0)
            return primary[f"CRVAL{n}"], primary.get(f"CDELT{n}", 1.0), steps

        code, code_step, steps = axis("STOKES")
        products = tuple(PRODUCTS.get(round(c), str(c)) for c in code + code_step * steps)
        reference_hz, step_hz, steps = axis("FREQ")
        setups = {1: (np.zeros(1), np.array([step_hz]))}
        if "AIPS FQ" in hdus:
            setups = {}
            for row in small_table(self.file, hdus["AIPS FQ"]):
                width = np.ravel(row["CH WIDTH"]).astype(float)
                falling = (width < 0) | (np.ravel(row["SIDEBAND"]) < 0)
                setups[int(row["FRQSEL"])] = (
                    np.ravel(row["IF FREQ"]),
                    np.where(falling, -abs(width), width),
                )
        if any(len(offsets) != n_windows for offsets, _ in setups.values()):
            raise self.file.error(
                f"has {n_windows} spectral windows, but no table AIPS FQ that describes them. It "
                "may be cut off: copy it again."
            )
        # corr2uvfits phases channel k at k - n/2 channels from the centre, but labels it with n/2
        # rounded down. On AAVS2's single channel, that would tilt the phases by 0.4° a metre.
        signed = _CORR2UVFITS in str(primary.get("COMMENT", ""))
        half_a_channel_off = signed and len(steps) % 2 == 1
        return {
            number: Band(
                frequency_hz=(reference_hz + offsets[:, None] + np.outer(width, steps)).ravel(),
                width_hz=np.repeat(abs(width), len(steps)),
                window=np.repeat(np.arange(n_windows), len(steps)),
                products=products,
                phasing_offset_hz=-step_hz / 2 if half_a_channel_off else 0.0,
            )
            for number, (offsets, width) in setups.items()
        }

    def _centres(self, hdus: Any, axes: dict[str, int]) -> dict[int, tuple[float, float]]:
        if "SOURCE" in self.parameters and "AIPS SU" in hdus:
            sources = small_table(self.file, hdus["AIPS SU"])
            return {int(x["ID. NO."]): (float(x["RAEPO"]), float(x["DECEPO"])) for x in sources}
        if "RA" not in axes or "DEC" not in axes:
            return {}
        ra, dec = (float(hdus[0].header[f"CRVAL{axes[name]}"]) for name in ("RA", "DEC"))
        return {1: (ra, dec)}

    @contextmanager
    def opened(self) -> Iterator["_Rows"]:
        with self.file.descriptor() as descriptor:
            yield _Rows(self, descriptor)


class _Rows:
    def __init__(self, source: Uvfits, descriptor: int) -> None:
        self._source, self._descriptor = source, descriptor

    def _span(self, rows: Array, start: int, stop: int) -> Array:
        """(row, stop - start): the same stretch of each of some groups."""
        source = self._source
        size = source.stored.itemsize
        row_bytes = source.row_items * size
        found = np.empty((len(rows), stop - start), source.stored)
        skipped = np.diff(rows, prepend=rows[0]) * row_bytes - found.strides[0]
        stretch = rows * row_bytes // _BYTES_AT_ONCE
        firsts = np.flatnonzero((skipped > _SKIPPED_BYTES) | (np.diff(stretch, prepend=-1) > 0))
        for first, last in zip(firsts.tolist(), [*firsts[1:].tolist(), len(rows)], strict=True):
            offset = source.offset + int(rows[first]) * row_bytes
            if last == first + 1:
                source.file.fill(self._descriptor, found[first], offset + start * size)
                continue
            within = rows[first:last] - rows[first]
            whole = np.empty((within[-1] + 1, source.row_items), source.stored)
            source.file.fill(self._descriptor, whole, offset)
            found[first:last] = whole[within, start:stop]
        return found

    def _parameters(self, rows: Array) -> dict[str, Array]:
        with np.errstate(invalid="ignore"):
            stored = self._span(rows, 0, self._source.n_parameters).astype(float)
            return {
                name: np.sum([stored[:, at] * scale + zero for at, scale, zero in parts], axis=0)
                for name, parts in self._source.parameters.items()
            }

    def labels(self, rows: Array) -> Labels:
        found = self._parameters(rows)

        def whole(name: str, default: int) -> Array:
            values = np.nan_to_num(found.get(name, np.full(len(rows), default)))
            return np.asarray(values.clip(-1, 2**31)).astype(int)

        if "ANTENNA1" in found and "ANTENNA2" in found:
            first, second = whole("ANTENNA1", 0), whole("ANTENNA2", 0)
        else:
            code = whole("BASELINE", 0)
            large = code >= _LARGE_BASELINES
            first, second = np.divmod(code - _LARGE_BASELINES * large, np.where(large, 2048, 256))
        setups = self._source.header.bands
        return Labels(
            time_unix_s=(found["DATE"] - UNIX_EPOCH_JD) * 86400 - self._source.clock_offset_s,
            band=whole("FREQSEL", 1) if len(setups) > 1 else np.full(len(rows), min(setups)),
            field=whole("SOURCE", 1),
            first=first,
            second=second,
            seconds=found.get("INTTIM", np.zeros(len(rows))),
        )

    def uvw_m(self, rows: Array) -> Array:
        found = self._parameters(rows)
        return np.stack([SPEED_OF_LIGHT * found[name] for name in ("UU", "VV", "WW")], axis=1)

    def values(self, rows: Array, band: int, channels: slice) -> Values:
        source = self._source
        places = source.places[channels]
        start = int(places.min())
        span = self._span(rows, start, int(places.max()) + 1)
        with np.errstate(invalid="ignore", over="ignore"):
            parts = span.astype(np.float32).take(places - start, axis=1)
            if (source.scale, source.zero) != (1, 0):
                parts = parts * np.float32(source.scale) + np.float32(source.zero)
        weight = parts[..., 2] if parts.shape[-1] == 3 else np.ones((1, 1, 1), np.float32)
        return Values(parts[..., :2].view(np.complex64)[..., 0], weight, ~(weight > 0))


def _places(sizes: dict[str, int]) -> Array:
    """The axes may come in any order; the first varies fastest."""
    strides = dict(zip(sizes, np.cumprod([1, *sizes.values()]).tolist(), strict=False))
    window, channel, product, part = np.ix_(
        *(
            np.arange(sizes.get(n, 1)) * strides.get(n, 0)
            for n in ("IF", "FREQ", "STOKES", "COMPLEX")
        )
    )
    return np.reshape(window + channel + product + part, (-1, sizes["STOKES"], sizes["COMPLEX"]))


def _positions(about: Any, offsets: Array) -> Array:
    """Offsets from an array's centre have their x axis turned to the centre's meridian."""
    centre = np.array([float(about.get(f"ARRAY{axis}", 0)) for axis in "XYZ"])
    longitude = math.atan2(centre[1], centre[0])
    cos, sin = math.cos(longitude), math.sin(longitude)
    return np.asarray(centre + offsets @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def _feed_angle(antennas: Any) -> float | None:
    """Angles of 0° and 90° are what writers put when they do not know, and are not believed."""
    if not len(antennas) or not {"POLAA", "POLAB", "POLTYA"} <= set(antennas.names):
        return None
    x, y = float(antennas["POLAA"][0]), float(antennas["POLAB"][0])
    crossed = math.isfinite(x - y) and round(abs(x - y)) % 180 == 90
    return x if crossed and antennas["POLTYA"][0] == "X" else None
