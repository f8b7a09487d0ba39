"""One set of gains for each polarisation, from the time slots of a run without `combine`."""

from dataclasses import replace
from functools import partial

import numpy as np

from paracal._export.trust import warn_caller
from paracal._solutions import slot_times, usable_gains
from paracal_center.combining import wording
from paracal_center.combining.snapshots import Series, Snapshot, recorded_rows
from paracal_center.combining.table import make_table
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.solution.whole import Solution


def combine_slots(solution: Solution, pol: int, times: Array) -> tuple[Array, Array]:
    """Return (subband, antenna) gains of median amplitude 1, and (antenna,) delays; NaN if none.

    Each input's latest state is averaged. What changed or was left out comes as a warning.
    """
    station, time = solution.station, slot_times(solution)
    times = times[np.argsort(time[times], kind="stable")]
    references = solution.slots.reference_antenna[times, pol]
    series = Series(
        partial(_read, solution, pol),
        times,
        time[times],
        solution.frequency_hz,
        station.antenna_enu_m,
        1e-6 / station.clock_mhz if station.clock_mhz else None,
        subband_time_unix_s=solution.time_unix_s,
    )
    reference = int(np.bincount(references[references >= 0], minlength=1).argmax())
    table = make_table(series, reference, smoothed=False)
    changes = [change._replace(polarisation=pol) for change in table.changes]
    faults = np.full((len(station.polarisations), len(table.faults)), "", object)
    # An input that no slot has is named with the table's other gaps.
    faults[pol] = np.where(solution.flag[times, pol].all(axis=(0, 1)), "", table.faults)
    warn_caller(
        wording.describe_changes(changes, faults, station, solution.time_unix_s, series.sample_s)
        + wording.describe_slots(table, station.polarisations[pol], solution.time_unix_s)
        + wording.describe_faults(faults, station)
    )
    with np.errstate(invalid="ignore"):
        return table.gain / median(abs(table.gain), axis=-1), table.delay_s


def _read(solution: Solution, pol: int, slot: int) -> Snapshot:
    at = slot, pol
    snapshot = Snapshot.of(
        usable_gains(solution.gain[at], solution.flag[at]),
        solution.gain_sigma[at],
        solution.interpolated[at],
        recorded_rows(solution.time_unix_s[slot]),
        smooth=solution.slots.terms[at] > 0,
    )
    faults = tuple(solution.antenna_faults[at])
    return replace(snapshot, delay_s=solution.delay_s[at], faults=faults)


def interpolate_gaps(gain: Array, frequency_hz: Array, delay_s: Array) -> None:
    """Fill in each antenna's NaN gains that lie between two known ones.

    Amplitude and phase are interpolated with the antenna's delay taken out. A gap over which the
    phase still turns by more than 90° stays empty, because the way it turned is then in doubt.
    """
    for column, delay in zip(gain.T, np.nan_to_num(delay_s), strict=True):
        known = np.flatnonzero(np.isfinite(column))
        if len(known) < 2:
            continue
        rows = np.setdiff1d(np.arange(known[0], known[-1]), known)
        after = np.searchsorted(known, rows)
        low, high = known[after - 1], known[after]
        slope = np.exp(-2j * np.pi * frequency_hz * delay)
        step = np.log(column[high] / column[low] * slope[low] / slope[high])
        values = column[low] * slope[rows] / slope[low] * np.exp(step * (rows - low) / (high - low))
        column[rows] = np.where(abs(step.imag) < np.pi / 2, values, np.nan)
