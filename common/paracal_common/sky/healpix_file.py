"""A user's all-sky map in a HEALPix FITS file."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.sky.survey_map import (
    MAP_FREQUENCY_HZ,
    SPECTRAL_INDEX,
    jansky_per_kelvin_steradian,
)

# HEALPix marks a missing pixel with -1.6375e30.
_UNSEEN_BELOW = -1e30
# Finer maps are averaged down to this, which is about as fine as the grid that they go onto.
_FINEST_NSIDE = 128
_LARGEST_NSIDE = 8192
# Interpolation spreads a point source over this many of a map's pixels.
_SPREAD_PIXELS = 2.0
_FREQUENCY_KEYS = ("FREQ", "FREQUENC", "FREQUENCY", "RESTFREQ", "RESTFRQ")
_PREFIXES = {"": 1.0, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
# A frequency without a unit is taken in whichever of Hz, MHz and GHz puts it in this range.
_RADIO_HZ = (5e6, 5e9)


class _Unusable(Exception):
    """Says what is wrong with the file, whose name the caller adds."""


def read_temperatures(path: Path, name: str, j2000: Array) -> tuple[Array, float]:
    """Kelvin at 408 MHz toward (pixel, 3), and the degrees over which the map spreads a point."""
    from astropy import units
    from astropy_healpix import HEALPix

    try:
        header, values, pixels = _read_table(path)
        nside, nested = _layout(header, len(values), pixels)
        values = _whole_sky(values, pixels, nside) * _kelvin_per_unit(header, nside)
        x, y, z = (j2000 @ _from_j2000(header).T).T
    except _Unusable as problem:
        raise InputError(f"{name}: {problem}") from None
    values, nside = _averaged_and_filled(values, nside, nested)
    healpix = HEALPix(nside, "nested")
    longitude, latitude = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
    sampled = healpix.interpolate_bilinear_lonlat(
        longitude * units.rad, latitude * units.rad, values
    )
    return sampled, _SPREAD_PIXELS * float(healpix.pixel_resolution.to_value(units.deg))


def _read_table(path: Path) -> tuple[dict[str, Any], Array, Array | None]:
    """The keywords, the first map's values, and their pixels if the file lists them."""
    from astropy.io import fits

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            fits.open(file, memmap=False) as parts,
        ):
            table = next((p for p in parts if isinstance(p, fits.BinTableHDU)), None)
            if table is None or not table.columns:
                raise _Unusable(
                    "holds no table of HEALPix pixels. Reproject an image to HEALPix first."
                )
            header = {**parts[0].header, **table.header}
            explicit = (
                _word(header, "INDXSCHM") == "EXPLICIT" or table.columns[0].name.upper() == "PIXEL"
            )
            header["BUNIT"] = table.columns[int(explicit)].unit or header.get("BUNIT", "")
            values = np.array(table.data.field(int(explicit)), float).ravel()
            pixels = np.array(table.data.field(0), np.int64).ravel() if explicit else None
    except FileNotFoundError:
        raise _Unusable("does not exist. Check the name and the folder.") from None
    except (OSError, EOFError, ValueError, TypeError, LookupError, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or "it is no FITS file, or is cut short"
        raise _Unusable(f"could not be read ({cause}). Give a whole HEALPix FITS map.") from error
    return header, values, pixels


def _word(header: dict[str, Any], key: str) -> str:
    return str(header.get(key, "")).strip().upper()


def _layout(header: dict[str, Any], n_values: int, pixels: Array | None) -> tuple[int, bool]:
    """The map's nside, and whether its order is NESTED."""
    stated = _word(header, "NSIDE").removesuffix(".0")
    nside = int(stated) if stated.isdecimal() else round((n_values / 12) ** 0.5)
    if pixels is None:
        fits = n_values == 12 * nside**2
    else:
        in_range = ((pixels >= 0) & (pixels < 12 * nside**2)).all()
        fits = stated.isdecimal() and len(pixels) == n_values and bool(in_range)
    if not fits or not 1 <= nside <= _LARGEST_NSIDE:
        raise _Unusable(
            f"its {n_values} values do not make a HEALPix map with NSIDE = {stated or nside}. "
            f"Give a HEALPix map whose NSIDE is at most {_LARGEST_NSIDE}."
        )
    if nside & (nside - 1):
        raise _Unusable(f"NSIDE = {nside} is not a power of two. Resample the map to one.")
    ordering = _word(header, "ORDERING")
    if ordering not in ("RING", "NEST", "NESTED"):
        raise _Unusable("does not say how its pixels are ordered. Set ORDERING to RING or NESTED.")
    return nside, ordering != "RING"


def _whole_sky(values: Array, pixels: Array | None, nside: int) -> Array:
    """Every pixel's value; NaN where it is missing."""
    seen = np.isfinite(values) & (values > _UNSEEN_BELOW)
    if not values[seen].sum() > 0:
        raise _Unusable("holds no positive brightness. Give a map of the sky's total intensity.")
    whole = np.full(12 * nside**2, np.nan)
    whole[slice(None) if pixels is None else pixels] = np.where(seen, values, np.nan)
    return whole


def _frequency_hz(header: dict[str, Any]) -> float:
    key = next((key for key in _FREQUENCY_KEYS if _word(header, key)), None)
    if key is None:
        return MAP_FREQUENCY_HZ
    match = re.fullmatch(r"(\d+\.?\d*(?:E[-+]?\d+)?) *(?:([KMG]?)HZ)?", _word(header, key))
    if match:
        unit = match[2]
        scales = (1, 1e6, 1e9) if unit is None else (_PREFIXES[unit.replace("K", "k")],)
        for scale in scales:
            if _RADIO_HZ[0] <= float(match[1]) * scale < _RADIO_HZ[1]:
                return float(match[1]) * scale
    raise _Unusable(
        f"{key} = {header[key]!r} is no frequency between 5 MHz and 5 GHz. Give it in Hz."
    )


def _kelvin_per_unit(header: dict[str, Any], nside: int) -> float:
    """The factor from the file's values to brightness temperature at 408 MHz."""
    frequency_hz = _frequency_hz(header)
    unit = str(header["BUNIT"]).replace(" ", "")
    if unit.lower() in ("", "unknown"):
        unit = "K"
    match = re.fullmatch(
        r"([umkM]?)(?i:(K|kelvins?)(?:[_,]?(?:RJ|CMB|B))?|Jy(?:/(sr|pix|pixel)|\.?(sr)\^?-1))", unit
    )
    if not match:
        raise _Unusable(f"its unit, {unit!r}, is not known. Use K, mK, Jy/sr or Jy/pixel.")
    factor = _PREFIXES[match[1]]
    if not match[2]:
        steradians = 1 if (match[3] or match[4]).lower() == "sr" else np.pi / (3 * nside**2)
        factor /= steradians * jansky_per_kelvin_steradian(frequency_hz)
    return float(factor * (MAP_FREQUENCY_HZ / frequency_hz) ** (SPECTRAL_INDEX - 2))


def _from_j2000(header: dict[str, Any]) -> Array:
    """(3, 3): the rotation into the map's axes. HEALPix maps are Galactic unless they say."""
    import erfa

    system = _word(header, "COORDSYS") or "G"
    if system in ("G", "GAL", "GALACTIC"):
        return np.asarray(erfa.s2c(*erfa.icrs2g(*erfa.c2s(np.eye(3)))).T)
    if system in ("C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5", "J2000"):
        return np.eye(3)
    if system in ("E", "ECLIPTIC"):
        return np.asarray(erfa.ecm06(erfa.DJ00, 0.0))
    raise _Unusable(f"COORDSYS = {system!r} is not known. Use G (Galactic) or C (equatorial).")


def _averaged_and_filled(values: Array, nside: int, nested: bool) -> tuple[Array, int]:
    """The map in NESTED order, at most `_FINEST_NSIDE` fine, and with no missing pixel."""
    from astropy_healpix import HEALPix

    if not nested:
        values = values[HEALPix(nside).nested_to_ring(np.arange(len(values)))]
    nside = min(nside, _FINEST_NSIDE)
    values = _mean_of_seen(values.reshape(12 * nside**2, -1))
    # A hole would act as a negative source, so it takes the mean of the least patch around it.
    filled, size = values, 1
    while np.isnan(filled).any():
        size = size * 4 if size < nside**2 else len(values)
        around = _mean_of_seen(values.reshape(-1, size)).repeat(size)
        filled = np.where(np.isnan(filled), around, filled)
    return filled, nside


def _mean_of_seen(rows: Array) -> Array:
    count = np.isfinite(rows).sum(axis=1)
    return np.asarray(np.nansum(rows, axis=1) / np.where(count > 0, count, np.nan))
