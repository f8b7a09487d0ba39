"""Two tables on the inputs and frequencies that they share."""

import re
from dataclasses import dataclass, replace

import numpy as np

from paracal._compare.table import Input, Table
from paracal._export.gains import nearest
from paracal._report.view import megahertz
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.lofar_settings import SUBBANDS, Receiver, station_in

_RECEIVERS = (Receiver(3), Receiver(5), Receiver(7), Receiver(6), Receiver(3, 160))
_SAME_HZ = 100.0
"""Far under any channel's width, and over the rounding of a frequency kept in single precision."""
_WIDEST_GAP_HZ = 1e6
"""Across this, a delay of 250 ns turns the phase by 90°, past which it cannot be interpolated."""
_SAMPLE_S_BY_GRID_HZ = {781_250.0: 1.25e-9, 195_312.5: 5e-9, 156_250.0: 6.25e-9}
"""SKA-Low's channels; then LOFAR's and NenuFAR's at each clock."""
_FEWEST_INPUTS = 3
"""With fewer, a change of one cannot be told from the common phase."""


@dataclass(frozen=True)
class Pair:
    """Arrays are (subband, input), and NaN where a table has no gain."""

    inputs: tuple[Input, ...]
    """With the new table's faults."""
    frequency_hz: Array
    old: Array
    new: Array
    old_error: Array
    """Zero where none is stated."""
    new_error: Array
    east_north_m: Array | None
    sample_s: float | None
    warnings: tuple[str, ...]


def pair_tables(old: Table, new: Table) -> Pair:
    warnings = [*old.warnings, *new.warnings, *_check_station(old, new)]
    old, new = _beside(old, new, warnings), _beside(new, old, warnings)
    at_old, at_new = _shared_inputs(old, new, warnings)
    # The table with fewer frequencies sets them, so that the other is never extrapolated.
    solved = [_frequencies(table)[np.isfinite(table.gain).any(axis=1)] for table in (new, old)]
    frequency_hz = min(solved, key=len)
    old_gain, old_error = (array[:, at_old] for array in _resampled(old, frequency_hz))
    new_gain, new_error = (array[:, at_new] for array in _resampled(new, frequency_hz))
    rows = np.isfinite(old_gain * new_gain).sum(axis=1) >= _FEWEST_INPUTS
    if not rows.any():
        new_band, old_band = (megahertz(each) if len(each) else "nothing" for each in solved)
        raise InputError(
            f"{old.name} is solved at {old_band} and {new.name} at {new_band}, with no subband in "
            f"which both hold {_FEWEST_INPUTS} of the same inputs. Compare tables that overlap."
        )
    if not (old.has_amplitudes and new.has_amplitudes):
        old_gain, new_gain = (np.exp(1j * np.angle(gain)) for gain in (old_gain, new_gain))
        warnings.append("One table has no amplitudes, so only phases are compared.")
    inputs = tuple(
        _joined(old.inputs[i], new.inputs[j]) for i, j in zip(at_old, at_new, strict=True)
    )
    places = [
        t.east_north_m[at] for t, at in ((new, at_new), (old, at_old)) if t.east_north_m is not None
    ]
    return Pair(
        inputs,
        frequency_hz[rows],
        old=old_gain[rows],
        new=new_gain[rows],
        old_error=old_error[rows],
        new_error=new_error[rows],
        east_north_m=places[0] if places else None,
        sample_s=new.sample_s or old.sample_s or _sample_s(frequency_hz, inputs),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _check_station(old: Table, new: Table) -> list[str]:
    first, second = station_in(old.station), station_in(new.station)
    if first and second and first != second:
        raise InputError(
            f"{old.name} is of station {first} and {new.name} of {second}. Give two tables of one "
            "station."
        )
    # Only a Dutch station connects other antennas to its RCUs for another set.
    sets = {table.antenna_set for table in (old, new) if "LBA_" in (table.antenna_set or "")}
    if len(sets) > 1 and re.match("CS|RS", first or second or ""):
        raise InputError(
            f"{old.name} is for {old.antenna_set} and {new.name} for {new.antenna_set}, which are "
            "other antennas. Give two tables of one antenna set."
        )
    named = old.station and new.station and not (first and second)
    if named and old.station.casefold() != new.station.casefold():
        return [f"The tables name different stations: {old.station} and {new.station}."]
    return []


def _beside(table: Table, other: Table, warnings: list[str]) -> Table:
    """Settle what a table leaves open, or states in its own way, by the other one."""
    if table.conjugate_in_file and other.kind == "h5parm":
        return replace(table, gain=table.gain.conj())
    if table.frequency_hz is not None:
        return table
    receiver, rows = _RECEIVERS[0], np.arange(SUBBANDS)
    if (known := other.frequency_hz) is not None:

        def fit(receiver: Receiver) -> int:
            own = receiver.frequency_hz(rows)
            return int(np.sum(abs(own[nearest(own, known)] - known) < _SAME_HZ))

        receiver = max(_RECEIVERS, key=fit)
    warnings.append(
        f"{table.name}: says no receiver mode in a header or its name; mode {receiver.mode} is "
        "assumed."
    )
    return replace(table, frequency_hz=receiver.frequency_hz(rows), sample_s=1 / receiver.clock_hz)


def _frequencies(table: Table) -> Array:
    assert table.frequency_hz is not None
    return table.frequency_hz


def _shared_inputs(old: Table, new: Table, warnings: list[str]) -> tuple[list[int], list[int]]:
    """Return their places in each table. An RCU stays the same even if X and Y are exchanged."""
    tables = (old, new)
    numbered = [table.inputs[0].rcu is not None for table in tables]
    by_rcu = all(numbered) or "caltable" in (old.kind, new.kind)
    if by_rcu and not all(numbered):
        warnings.append(
            f"{tables[numbered.index(False)].name}: does not say which RCU recorded each antenna, "
            "so antenna k is taken as RCUs 2k (X) and 2k+1 (Y)."
        )
    keys = [_keys(table, by_rcu) for table in tables]
    shared = [key for key in keys[1] if key in keys[0]]
    widths = [max(map(int, each)) // 96 for each in keys] if by_rcu else []
    if not shared or len(set(widths)) > 1:
        raise InputError(
            f"{old.name} has {len(old.inputs)} inputs, from {old.inputs[0].label}, and {new.name} "
            f"has {len(new.inputs)}, from {new.inputs[0].label}: they are not the same antennas. "
            "Give two tables of one station."
        )
    for table, own, others in zip(tables, keys, keys[::-1], strict=True):
        alone = [at for key, at in own.items() if key not in others]
        if count := np.isfinite(table.gain[:, alone]).any(axis=0).sum():
            warnings.append(f"{table.name}: the other table lacks {count} of its solved inputs.")
    if by_rcu:
        shared.sort()
    return [keys[0][key] for key in shared], [keys[1][key] for key in shared]


def _keys(table: Table, by_rcu: bool) -> dict[int | str, int]:
    n_antennas = len(table.inputs) // len({each.polarisation for each in table.inputs})
    keys: dict[int | str, int] = {}
    for at, each in enumerate(table.inputs):
        usual = 2 * (at % n_antennas) + (each.polarisation == "Y")
        rcu = usual if each.rcu is None else each.rcu
        keys[rcu if by_rcu else f"{each.antenna} {each.polarisation}"] = at
    if len(keys) < len(table.inputs):
        raise InputError(f"{table.name}: some of its antennas share a name. Rename them.")
    return keys


def _joined(old: Input, new: Input) -> Input:
    """A CalTable knows neither antennas nor which of its RCUs are exchanged."""
    named = old if new.antenna is None else new
    return named._replace(rcu=old.rcu if new.rcu is None else new.rcu, fault=new.fault)


def _resampled(table: Table, frequency_hz: Array) -> tuple[Array, Array]:
    """Return gains and errors: a row's own, or interpolated between two rows that are close."""
    own = _frequencies(table)
    rows = nearest(own, frequency_hz)
    error = np.zeros(table.gain.shape) if table.error is None else table.error
    gain, error = table.gain[rows], np.nan_to_num(error[rows], posinf=np.pi)
    between = abs(own[rows] - frequency_hz) > _SAME_HZ
    gain[between] = np.nan
    high = np.minimum(np.searchsorted(own, frequency_hz), len(own) - 1)
    low = np.maximum(high - 1, 0)
    between &= (own[low] < frequency_hz) & (frequency_hz < own[high])
    between &= own[high] - own[low] <= _WIDEST_GAP_HZ
    low, high = low[between], high[between]
    share = (frequency_hz[between] - own[low]) / (own[high] - own[low])
    with np.errstate(invalid="ignore"):
        step = table.gain[high] / table.gain[low]
        # Two rows need not have the same reference antenna.
        step *= np.exp(-1j * np.angle(np.nansum(step, axis=1, keepdims=True)))
        gain[between] = table.gain[low] * np.exp(np.log(step) * share[:, None])
    return gain, error


def _sample_s(frequency_hz: Array, inputs: tuple[Input, ...]) -> float | None:
    """Tell the sampling interval from the grid on which the filter bank puts its channels."""
    grids = list(_SAMPLE_S_BY_GRID_HZ.items())
    for grid_hz, sample_s in grids if inputs[0].rcu is None else grids[1:]:
        if np.all(abs(frequency_hz - grid_hz * np.rint(frequency_hz / grid_hz)) < _SAME_HZ):
            return sample_s
    return None
