"""What combining found, in words that a technician can act on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import numpy as np

from paracal_center.combining.table import Table
from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.solution.combined import Change
from paracal_common.solution.names import Input, name_inputs
from paracal_common.text import index_ranges


def describe_changes(
    changes: Iterable[Change],
    faults: Array,
    station: Station,
    time_unix_s: Array,
    sample_s: float | None,
) -> list[str]:
    """A sentence for all inputs that changed alike. `faults` is (pol, antenna)."""
    groups: dict[tuple[int, int, str, bool], list[Change]] = defaultdict(list)
    for change in changes:
        flagged = bool(faults[change.polarisation, change.antenna])
        groups[change.slot_after, change.slot_before, _verb(change, sample_s), flagged].append(
            change
        )
    lines = []
    for (after, before, verb, flagged), group in sorted(groups.items()):
        inputs = name_inputs(station, [(x.polarisation, x.antenna) for x in group])
        size = _size(group) if group[0].kind == "step" else ""
        held = "No gain is given" if flagged else "Only the latest state is used"
        lines.append(f"{inputs} {verb}{size} {between(time_unix_s, before, after)}. {held}.")
    return lines


def _verb(change: Change, sample_s: float | None) -> str:
    if change.kind == "slip" and sample_s:
        samples = round(abs(change.delay_s) / sample_s)
        return f"slipped by {samples} sample{'s' * (samples > 1)} ({change.delay_s * 1e9:+.3g} ns)"
    verbs = {"half turn": "turned by 180°", "failure": "failed", "recovery": "came back"}
    return verbs.get(change.kind, "changed")


def _size(group: Sequence[Change]) -> str:
    degrees = np.degrees([abs(change.phase_rad) for change in group]).max()
    decibels = max((20 * np.log10(change.amplitude) for change in group), key=abs)
    if np.isnan(degrees):
        return ""
    level = f" and {decibels:+.1f} dB" if np.isfinite(decibels) else ""
    return f" by {'up to ' * (len(group) > 1)}{degrees:.0f}°{level}"


def between(time_unix_s: Array, before: int, after: int) -> str:
    """From the start of one slot to the end of another. `time_unix_s` is (time, subband)."""
    slots = f"time slots {before} and {after}" if before != after else f"time slot {after}"
    times = np.fmin.reduce(time_unix_s[before]), np.fmax.reduce(time_unix_s[after])
    try:
        first, last = (datetime.fromtimestamp(time, UTC) for time in times)
    except (OverflowError, OSError, ValueError):
        return f"between {slots}"
    end = f"{last:%H:%M:%S}" if first.date() == last.date() else f"{last:%Y-%m-%d %H:%M:%S}"
    return f"between {first:%Y-%m-%d %H:%M:%S} and {end} UTC ({slots})"


def describe_faults(faults: Array, station: Station) -> list[str]:
    groups: dict[str, list[Input]] = defaultdict(list)
    for pol, antenna in np.argwhere(faults != "").tolist():
        groups[faults[pol, antenna]].append((pol, antenna))
    return [
        f"No gain for {name_inputs(station, inputs, capital=False)}: {fault}."
        for fault, inputs in groups.items()
    ]


def describe_offsets(offset_m: Array, sigma_m: Array, station: Station) -> list[str]:
    lines = []
    for antenna in np.flatnonzero(np.isfinite(offset_m[:, 0])):
        east, north, up = offset_m[antenna]
        height = f", and {abs(up):.2f} m {'higher' if up > 0 else 'lower'}" if up else ""
        rcus = (
            ""
            if station.rcu is None
            else f" (RCUs {index_ranges(sorted(station.rcu[:, antenna]))})"
        )
        size, error = np.linalg.norm(offset_m[antenna]), sigma_m[antenna, :2].max()
        lines.append(
            f"Antenna {station.antenna_names[antenna]}{rcus} seems to stand {size:.2f} ± "
            f"{error:.2f} m from its listed place: {abs(east):.2f} m "
            f"{'east' if east > 0 else 'west'} and {abs(north):.2f} m "
            f"{'north' if north > 0 else 'south'}{height}. Its gains hold toward the zenith. "
            "Measure its position, and correct the antenna table."
        )
    return lines


def describe_slots(table: Table, polarisation: str, time_unix_s: Array) -> list[str]:
    """Which slots were left out although they were solved."""
    lines = []
    if table.restart:
        lines.append(
            f"Most inputs of polarisation {polarisation} changed "
            f"{between(time_unix_s, *table.restart)}. Only the later slots are used."
        )
    if len(table.unlike):
        lines.append(
            f"Time slots that disagree with the rest are left out in polarisation {polarisation}: "
            f"{index_ranges(table.unlike)}."
        )
    return lines
