"""The LOFAR1 CalTable: a text header, then `1/g` as (512 subbands, RCU) complex128."""

from datetime import UTC, datetime
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from paracal._export.combine import interpolate_gaps
from paracal._export.gains import one_set
from paracal._export.trust import trusted_slots, warn_caller
from paracal._export.xy_phase import turn_for_set
from paracal._files import FileName
from paracal._solutions import name_of, open_solution, slot_times, utc
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.lofar_settings import SUBBANDS, Receiver
from paracal_common.medians import median
from paracal_common.model.listing import Station
from paracal_common.solution.whole import Solution
from paracal_common.system.atomic import atomic_output
from paracal_common.text import index_ranges

_STATION_RCUS = (96, 192)
_LARGEST_ENTRY = 4.0
"""The station multiplies its weights by 8000 and keeps them in 16 bits."""
_LONGEST_VALUE = 900
"""The station reads header lines of up to 1023 characters."""


def export_caltable(
    solution: Solution | FileName,
    path: FileName,
    *,
    keep_poor: bool = False,
    interpolate: bool = False,
    xy_phase: bool = False,
) -> None:
    """Write the corrections `1/g` as a table for a LOFAR station, all time slots combined.

    Poor slots are left out if there are good ones, unless `keep_poor`. Entries with no solution are
    1+0i; `interpolate` fills the subbands between solved ones. `xy_phase` turns the Y gains by the
    X-Y phase. Anything to know before using the table comes as an `ExportWarning`.
    """
    name, solution = name_of(solution), open_solution(solution, path)
    used, remarks = trusted_slots(solution, keep_poor)
    receiver, rows = _place_subbands(name, solution)
    rcu, n_rcus = _place_inputs(name, solution.station, remarks)
    frequency_hz = receiver.frequency_hz(np.arange(SUBBANDS))
    table = np.full((SUBBANDS, n_rcus), np.nan, complex)
    solved, delay_s, found = one_set(solution, used)
    remarks += found
    if xy_phase:
        turn = turn_for_set(name, solution, used, solved, remarks)
        solved[1] *= np.exp(1j * turn[:, None])
    for pol, columns in enumerate(rcu):
        gain = np.full((SUBBANDS, len(columns)), np.nan, complex)
        with np.errstate(invalid="ignore"):
            gain[rows] = solved[pol] / median(abs(solved[pol]), axis=-1)
            if interpolate:
                _fill_empty_subbands(gain, frequency_hz, delay_s[pol])
            table[:, columns] = 1 / gain
    empty = ~np.isfinite(table)
    if empty.all():
        raise InputError(
            f"{name} holds no gains at all, so there is no table to write. "
            f"Calibrate again. {' '.join(solution.reasons[:1])}".strip()
        )
    # Exactly 1 is the mark of an entry that has no solution.
    table[table == 1] = np.nextafter(1, 2)
    table[empty] = 1
    remarks += _describe_gaps(empty) + _limit_range(table)
    header = _header(solution, receiver, used, remarks)
    with atomic_output(Path(path)) as scratch:
        scratch.write_bytes(header + table.astype("<c16").tobytes())
    warn_caller(remarks)


def _fill_empty_subbands(gain: Array, frequency_hz: Array, delay_s: Array) -> None:
    """An input that is flagged where others are solved may have stepped or failed there, so that
    stretch stays empty, out to the input's next gain on either side."""
    solved = np.flatnonzero(np.isfinite(gain).any(axis=1))
    if not len(solved):
        return
    rows = np.arange(len(gain))
    below = solved[np.maximum(np.searchsorted(solved, rows, "right") - 1, 0)]
    above = solved[np.minimum(np.searchsorted(solved, rows), len(solved) - 1)]
    withheld = np.isnan(gain[below]) | np.isnan(gain[above])
    interpolate_gaps(gain, frequency_hz, delay_s)
    gain[withheld] = np.nan


def _place_subbands(name: str, solution: Solution) -> tuple[Receiver, Array]:
    """Return the receiver, guessed from the frequencies if unknown, and each subband's row."""
    mode, clock = solution.station.rcu_mode, solution.station.clock_mhz
    choices = product([clock] if clock else [200, 160], [mode] if mode else [3, 5, 7, 6])
    for receiver in (Receiver(mode, clock) for clock, mode in choices):
        exact = (
            solution.frequency_hz - receiver.frequency_hz(np.zeros(1))
        ) / receiver.subband_width_hz
        rows = np.rint(exact).astype(int)
        on_grid = (abs(exact - rows) < 0.01) & (rows >= 0) & (rows < SUBBANDS)
        if on_grid.all() and np.diff(rows).all():
            return receiver, rows
    low, high = solution.frequency_hz[[0, -1]] / 1e6
    raise InputError(
        f"{name} covers {low:g} to {high:g} MHz, and these frequencies are not subbands of one "
        "LOFAR receiver mode, so they have no place in a CalTable. Export an H5parm instead."
    )


def _place_inputs(name: str, station: Station, remarks: list[str]) -> tuple[Array, int]:
    """Return the (pol, antenna) column of each input, and the number of columns."""
    if station.rcu is not None:
        return station.rcu, next(count for count in _STATION_RCUS if station.rcu.max() < count)
    n_rcus = 2 * len(station.antenna_names)
    if n_rcus > max(_STATION_RCUS) or not set(station.polarisations) <= {"X", "Y"}:
        raise InputError(
            f"{name} is not of a LOFAR station ({n_rcus // 2} antennas, polarisations "
            f"{' and '.join(station.polarisations)}), so no station could load its CalTable. "
            "Export an H5parm instead."
        )
    remarks.append(
        "The inputs did not say which RCU recorded each antenna: antenna k is written as "
        "RCUs 2k (X) and 2k+1 (Y)."
    )
    if n_rcus not in _STATION_RCUS:
        remarks.append(f"The table has {n_rcus} RCUs, and LOFAR stations have 96 or 192.")
    hands = np.array(["XY".index(polarisation) for polarisation in station.polarisations])
    return np.arange(0, n_rcus, 2) + hands[:, None], n_rcus


def _describe_gaps(empty: Array) -> list[str]:
    subbands, rcus = (np.asarray(empty.all(axis)) for axis in (1, 0))
    rest = empty & ~subbands[:, None] & ~rcus
    remarks = []
    if subbands.any():
        remarks.append(
            f"No solution in {subbands.sum()} of the {SUBBANDS} subbands, which are written as "
            f"1+0i (uncalibrated). Solved: {index_ranges(np.flatnonzero(~subbands))}."
        )
    if rcus.any():
        remarks.append(f"No solution for {_name_rcus(rcus)}: written as 1+0i.")
    if rest.any():
        remarks.append(
            f"No solution in some subbands for {_name_rcus(rest.any(axis=0))}: written as 1+0i "
            f"({rest.sum()} in all). Subbands concerned: "
            f"{index_ranges(np.flatnonzero(rest.any(axis=1)))}."
        )
    return remarks


def _limit_range(table: Array) -> list[str]:
    """Scale down the entries that would overflow in the station, keeping their phase."""
    large = abs(table) > _LARGEST_ENTRY
    if not large.any():
        return []
    remark = (
        f"Corrections of up to {abs(table).max():.3g} for {_name_rcus(large.any(axis=0))} are cut "
        f"to {_LARGEST_ENTRY:g}, the most that the station's weights hold. Subbands concerned: "
        f"{index_ranges(np.flatnonzero(large.any(axis=1)))}."
    )
    table[large] *= _LARGEST_ENTRY / abs(table[large])
    return [remark]


def _name_rcus(chosen: ArrayLike) -> str:
    rcus = np.flatnonzero(chosen)
    return f"RCU{'s' * (len(rcus) > 1)} {index_ranges(rcus, most=32)}"


def _header(solution: Solution, receiver: Receiver, used: Array, remarks: list[str]) -> bytes:
    station, sources, mode = solution.station, solution.sources, receiver.mode
    seen = np.flatnonzero(sources.present[used].any(axis=0) & sources.listed)
    start = np.fmin.reduce(slot_times(solution)[used.any(axis=1)])
    # Sparse sets draw on both low-band inputs, which have a mode each.
    both_inputs = "1, 3" if mode % 2 else "2, 4"
    values = {
        "Observation.Station": station.name,
        "Observation.Mode": both_inputs if "SPARSE" in (station.antenna_set or "") else str(mode),
        # With this key the station checks that the table is its own.
        "Observation.AntennaSet": station.antenna_set,
        "Observation.Band": "{:.0f}_{:.0f}".format(*receiver.passband_hz / 1e6),
        # Only the low band has a choice of clock, and the station's own header has no key for it.
        "Observation.Clock": "160" if receiver.field == "LBA" and receiver.clock_mhz == 160 else "",
        "Observation.Source": ", ".join(sources.name[index] for index in seen),
        "Observation.Date": utc(start, "%Y%m%d%H%M"),
        "Calibration.Version": "0",
        "Calibration.Name": f"paracal {solution.paracal_version}",
        "Calibration.Date": datetime.now(UTC).strftime("%Y%m%d"),
        "Comment": " ".join(remarks) or "All subbands and RCUs solved.",
    }
    lines = [f"CalTableHeader.{key} = {_plain(value)}" for key, value in values.items() if value]
    return "\n".join(["HeaderStart", *lines, "HeaderStop", ""]).encode("ascii")


def _plain(value: str) -> str:
    """Fit text on one ASCII line. Readers look for `=` and for keywords anywhere in a line."""
    text = " ".join(value.split()).encode("unicode_escape").decode("ascii")
    text = text.replace("=", ":").replace("Header", "header")
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "..."
