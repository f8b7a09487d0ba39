"""calh5 and calfits, written by pyuvdata so that its `uvcalibrate` applies them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from paracal._export.gains import Series, nearest, series_of
from paracal._export.trust import trusted_slots, warn_caller
from paracal._export.xy_phase import turn_for_series
from paracal._files import FileName
from paracal._solutions import earth_positions, hands, name_of, open_solution
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Station
from paracal_common.sky.astrometry import UNIX_EPOCH_JD
from paracal_common.sky.earth import near_surface
from paracal_common.solution.whole import Solution
from paracal_common.system.atomic import atomic_output

_JONES = {"X": -5, "Y": -6}
_GRID_TOLERANCE = 1e-3
"""In hertz and in seconds: how nearly pyuvdata wants a table's axes to match the data's."""
_MOST_PADDING = 100
"""A regular axis may be this many times as long as the values that it holds."""
_UNKNOWN_INTEGRATION_S = 1.0


def export_calh5(
    solution: Solution | FileName,
    path: FileName,
    *,
    keep_poor: bool = False,
    xy_phase: bool = False,
) -> None:
    """Write the gains as a calh5 file, which pyuvdata's `uvcalibrate` applies to the input.

    The keywords and warnings are those of `export_h5parm`.
    """
    warn_caller(_export("calh5", solution, Path(path), keep_poor, xy_phase))


def export_calfits(
    solution: Solution | FileName,
    path: FileName,
    *,
    keep_poor: bool = False,
    xy_phase: bool = False,
) -> None:
    """As `export_calh5`, in the older format, whose times and channels must lie on even grids."""
    warn_caller(_export("calfits", solution, Path(path), keep_poor, xy_phase))


def _export(
    format: str, source: Solution | FileName, path: Path, keep_poor: bool, xy_phase: bool
) -> list[str]:
    name, solution = name_of(source), open_solution(source, path)
    used, remarks = trusted_slots(solution, keep_poor)
    turn = turn_for_series(name, solution, used, remarks) if xy_phase else None
    series = series_of(solution, used, turn)
    _check_describable(name, format, solution.station, series)
    axes, gain = _lay_out(name, format, solution, series)
    # pyuvdata holds any file with UVW from the first antenna to the second, the reverse of
    # paracal's. Only --conjugate says that a file's data disagree with its own UVW.
    if not (solution.station.origin and solution.options.get("conjugate")):
        gain = gain.conj()
    with _pyuvdata(format) as pyuvdata, atomic_output(path) as scratch:
        table = _table(pyuvdata, solution, axes, gain, remarks)
        getattr(table, f"write_{format}")(str(scratch))
    return remarks


def _check_describable(name: str, format: str, station: Station, series: Series) -> None:
    names = _names_in_file(station)
    needs = {
        "the site": station.site is not None,
        "the time of each slot": np.isfinite(series.time_unix_s).any(),
        "antenna names that differ": len(set(names)) == len(names),
        "antenna names in ASCII": all(map(str.isascii, names)),
    }
    if lacking := [what for what, there in needs.items() if not there]:
        raise InputError(
            f"{name} lacks {' and '.join(lacking)}, which a {format} file needs. "
            "Export an H5parm instead."
        )


def _names_in_file(station: Station) -> list[str]:
    if (origin := station.origin) is None:
        return list(station.antenna_names)
    return [origin.antenna_names[row] for row in origin.antenna_index]


def _lay_out(
    name: str, format: str, solution: Solution, series: Series
) -> tuple[dict[str, Any], Array]:
    """Return the axes, by pyuvdata's names, and the (time, pol, channel, antenna) gains."""
    origin = solution.station.origin
    timed = np.flatnonzero(np.isfinite(series.time_unix_s))
    middles, first = np.unique(series.time_unix_s[timed], return_index=True)
    slots = timed[first]
    gain = np.where(series.trusted[slots, :, None, None], series.take(slots), np.nan)
    samples = origin.time_unix_s if origin else solution.time_unix_s
    seconds = origin.integration_s if origin else _UNKNOWN_INTEGRATION_S
    frequency_hz = series.frequency_hz
    width_hz = origin.channel_width_hz if origin else _subband_widths(frequency_hz)
    axes: dict[str, Any] = {}
    if format == "calfits" and len(slots) > 1:
        # This format has no ranges of time, so each integration gets a row.
        samples = _distinct(samples) if origin else middles
        grid, places = _even_grid(name, "times", samples)
        gain = _padded(gain[nearest(middles, samples)], 0, places, len(grid))
        axes |= {"time_array": _julian(grid), "integration_time": float(grid[1] - grid[0])}
    else:
        start, end = np.nanmin(samples) - seconds / 2, np.nanmax(samples) + seconds / 2
        edges = np.r_[start, (middles[1:] + middles[:-1]) / 2, end]
        ranges = np.column_stack([edges[:-1], edges[1:]])
        axes |= {"time_range": _julian(ranges), "integration_time": np.diff(edges)}
    if format == "calfits" and len(frequency_hz) > 1:
        frequency_hz, places = _even_grid(name, "channels", frequency_hz)
        gain = _padded(gain, 2, places, len(frequency_hz))
        width_hz = np.full(len(frequency_hz), abs(frequency_hz[1] - frequency_hz[0]))
    axes |= {"freq_array": frequency_hz, "channel_width": width_hz}
    return axes, gain


def _subband_widths(frequency_hz: Array) -> Array:
    """A solution does not keep them, and `uvcalibrate` does not use them."""
    steps = np.diff(frequency_hz)
    return np.full(len(frequency_hz), steps.min() if len(steps) else 1.0)


def _distinct(rising: Array) -> Array:
    return np.asarray(rising[np.diff(rising, prepend=-np.inf) > _GRID_TOLERANCE])


def _even_grid(name: str, what: str, values: Array) -> tuple[Array, Array]:
    """Return an even axis that holds all the values, and their places on it.

    It falls if they do, because `uvcalibrate` pairs channels by their order.
    """
    start, end = values.min(), values.max()
    if np.all(np.diff(values) < 0):
        start, end = end, start
    smallest = max(np.diff(np.sort(values)).min(), _GRID_TOLERANCE)
    # Counting each gap on its own keeps the rounding of one step from adding up.
    steps = int(np.rint(np.diff(np.sort(values)) / smallest).sum())
    if 0 < steps <= _MOST_PADDING * len(values):
        grid = np.linspace(start, end, steps + 1)
        places = np.rint((values - start) / (end - start) * steps).astype(int)
        if abs(grid[places] - values).max() < _GRID_TOLERANCE and np.all(np.diff(places) > 0):
            return grid, places
    raise InputError(
        f"{name} has {what} that lie on no even grid, which a calfits file needs. "
        "Export calh5 instead."
    )


def _padded(gain: Array, axis: int, places: Array, length: int) -> Array:
    padded = np.full((*gain.shape[:axis], length, *gain.shape[axis + 1 :]), np.nan, complex)
    np.moveaxis(padded, axis, 0)[places] = np.moveaxis(gain, axis, 0)
    return padded


def _julian(unix_s: Array) -> Array:
    return np.asarray(UNIX_EPOCH_JD + unix_s / 86400)


@contextmanager
def _pyuvdata(format: str) -> Iterator[Any]:
    """Yield the library, kept from the internet and from warning of its own affairs."""
    from astropy.utils import data, iers

    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        # The Earth's rotation serves only for sidereal times, which no gain depends on.
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            import pyuvdata
        except ImportError:
            raise InputError(
                f"Writing {format} needs pyuvdata. In paracal's checkout, run: "
                "pip install '.[visibilities]'"
            ) from None
        yield pyuvdata


def _table(
    pyuvdata: Any, solution: Solution, axes: dict[str, Any], gain: Array, remarks: list[str]
) -> Any:
    station, combined = solution.station, solution.combined
    references = (combined or solution.slots).reference_antenna
    telescope = _telescope(pyuvdata, station)
    names = {telescope.antenna_names[index] for index in references[references >= 0]}
    gain = gain.transpose(3, 2, 0, 1)
    history = " ".join([f"Solved by paracal {solution.paracal_version}.", *remarks])
    return pyuvdata.UVCal.new(
        cal_style="sky",
        cal_type="gain",
        gain_convention="divide",
        jones_array=np.array([_JONES[hand] for hand in hands(station)]),
        telescope=telescope,
        update_telescope_from_known=False,
        ant_array=telescope.antenna_numbers,
        ref_antenna_name=str(names.pop()) if len(names) == 1 else "various",
        sky_catalog="paracal",
        data={"gain_array": np.where(np.isnan(gain), 1, gain), "flag_array": np.isnan(gain)},
        history=_ascii(history),
        extra_keywords={"VERDICT": solution.verdict},
        **axes,
    )


def _telescope(pyuvdata: Any, station: Station) -> Any:
    from astropy.coordinates import EarthLocation

    assert station.site is not None
    latitude, longitude, height = station.site
    location = EarthLocation.from_geodetic(longitude, latitude, height)
    centre = np.array([axis.value for axis in location.geocentric])
    origin = station.origin
    names = _names_in_file(station)
    solved = origin.antenna_index if origin else np.arange(len(names))
    earth_m = earth_positions(station)[solved]
    name = _ascii(station.name) or "unknown"
    return pyuvdata.Telescope.new(
        name=name,
        instrument=name,
        location=location,
        antenna_positions=np.where(near_surface(earth_m)[:, None], earth_m - centre, 0),
        antenna_names=names,
        antenna_numbers=origin.antenna_numbers[solved] if origin else solved,
        feed_array=np.tile(["x", "y"], (len(names), 1)),
        feed_angle=np.tile(np.radians(_feed_azimuths(station)), (len(names), 1)),
        mount_type="fixed",
        update_from_known=False,
    )


def _feed_azimuths(station: Station) -> tuple[float, ...]:
    """`uvcalibrate` pairs feeds by where they point, so a guess could exchange X and Y.

    They are therefore as the file states them, and zero, which means unknown, if it does not.
    """
    if station.origin is None:
        return station.dipole_azimuth_deg if len(station.dipole_azimuth_deg) == 2 else (0.0, 0.0)
    x = station.origin.x_azimuth_deg
    return (0.0, 0.0) if x is None else (x, (x + 90) % 180)


def _ascii(text: str) -> str:
    """FITS headers hold only printable ASCII."""
    return " ".join(text.split()).encode("unicode_escape").decode("ascii")
