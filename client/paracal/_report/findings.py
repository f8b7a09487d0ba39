"""What a technician should look at: faulty inputs, changes along the day, and wrong positions."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from paracal._report.tables import Table, input_name
from paracal._report.view import ABSENT, SlotView, measured, megahertz
from paracal._solutions import slot_times, utc
from paracal_common.model.listing import Station
from paracal_common.solution.combined import Change, Combined
from paracal_common.solution.whole import Solution

_MOST_FAULTS = 40
_MOST_CHANGES = 512
"""Enough for every input of a station to step once."""


def faults(station: Station, views: Iterable[SlotView]) -> dict[str, str]:
    """Return the inputs that have each fault, with the share of these slots if it is not all."""
    totals, counts = Counter[int](), Counter[tuple[str, int, int]]()
    for view in views:
        if len(view.solved):
            totals[view.at[1]] += 1
            counts.update((fault, antenna, view.at[1]) for antenna, fault in _faults(view).items())
    groups = defaultdict(list)
    for (fault, antenna, pol), count in sorted(counts.items(), key=lambda x: (-x[1], x[0][1:])):
        share = f" in {count:,} of {totals[pol]:,} slots" if count < totals[pol] else ""
        groups[fault].append(input_name(station, pol, antenna) + share)
    listed = {fault: ", ".join(names) for fault, names in list(groups.items())[:_MOST_FAULTS]}
    if rest := len(groups) - len(listed):
        listed["others"] = f"{rest} rarer faults are kept with their time slots"
    return listed


def _faults(view: SlotView) -> dict[int, str]:
    """An input may have a diagnosis and keep its gains, or lose only a stretch of the band."""
    texts = view.solution.antenna_faults[view.at]
    gaps = np.isnan(view.gain[view.solved])
    found = {}
    for antenna in np.flatnonzero(gaps.any(axis=0) | (texts != "")).tolist():
        found[antenna] = texts[antenna] or "no solution"
        if not (texts[antenna] or view.flagged[antenna]):
            missing_hz = view.solution.frequency_hz[view.solved[gaps[:, antenna]]]
            found[antenna] += f" in subbands at {megahertz(missing_hz)}"
    return found


def change_table(solution: Solution, combined: Combined) -> Table:
    times = slot_times(solution)

    def when(slot: int) -> str:
        return f"{utc(times[slot], '%d %b %H:%M:%S')} (slot {slot})".strip()

    def row(change: Change) -> list[str]:
        with np.errstate(divide="ignore"):
            decibels = 20 * np.log10(change.amplitude)
        sizes = (1e9 * change.delay_s, np.degrees(change.phase_rad), decibels)
        return [
            input_name(solution.station, change.polarisation, change.antenna),
            change.kind,
            when(change.slot_before),
            when(change.slot_after),
            *(f"{size:+z.1f}" if np.isfinite(size) else ABSENT for size in sizes),
        ]

    head = [
        "Input",
        "Change",
        "After (UTC)",
        "By (UTC)",
        "Delay (ns)",
        "Phase (°)",
        "Amplitude (dB)",
    ]
    return Table(head, [row(change) for change in combined.changes[:_MOST_CHANGES]])


def offset_table(solution: Solution, combined: Combined) -> Table:
    rows = [
        [name, *map(measured, offset, sigma)]
        for name, offset, sigma in zip(
            solution.station.antenna_names,
            combined.offset_enu_m,
            combined.offset_sigma_m,
            strict=True,
        )
        if np.isfinite(offset).any()
    ]
    return Table(["Antenna", "East (m)", "North (m)", "Up (m)"], rows)
