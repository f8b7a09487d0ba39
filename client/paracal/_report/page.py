"""Choose what the report shows, and fill in its templates."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from paracal._export.gains import one_set
from paracal._export.trust import trusted_slots
from paracal._files import FileName
from paracal._report import figures, findings, tables
from paracal._report.drawing import report_style
from paracal._report.gain_figure import gain_figure
from paracal._report.html import write_page
from paracal._report.layout import station_maps
from paracal._report.sky_figure import sky_caption, sky_figure
from paracal._report.timeline import Timeline
from paracal._report.view import SlotView, combined_views, counted, megahertz, percent
from paracal._report.xy_figure import xy_phase
from paracal._solutions import open_solution, slot_times, utc
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.medians import median
from paracal_common.solution.precision import typical_phase_error_deg
from paracal_common.solution.whole import Solution
from paracal_common.text import index_ranges

_MOST_IMAGED_SLOTS = 3
_MOST_POOR_SLOTS = 2


def write_report(
    solution: Solution | FileName, path: FileName, *, slots: Iterable[int] | None = None
) -> None:
    """Write one self-contained HTML page on a solution or its file.

    `slots` are the time slots to show in detail; by default, a few good and a few poor ones.
    """
    solution = open_solution(solution, path)
    n_times = len(solution.gain)
    chosen = _choose_slots(solution) if slots is None else sorted(set(slots))
    for time in chosen:
        if not 0 <= time < n_times:
            raise InputError(
                f"The solution has no time slot {time}. Choose from {index_ranges(range(n_times))}."
            )
    with report_style():
        write_page(
            "page.html",
            Path(path),
            solution=solution,
            **_overview(solution),
            combined=_combined(solution),
            details=[_time_slot(solution, time) for time in chosen],
            run=tables.run_facts(solution),
            options=tables.option_facts(solution),
        )


def _choose_slots(solution: Solution) -> list[int]:
    poor = (solution.slots.verdict != "good").any(axis=1)
    imaged = np.array([any(images) for images in solution.slots.images])
    chosen = _spread(imaged, _MOST_IMAGED_SLOTS)
    # One slot of each verdict is always there, with images if any has them.
    for kind, most in ((~poor, 1), (poor, _MOST_POOR_SLOTS)):
        for pool in (kind & imaged, kind & ~imaged):
            chosen += _spread(pool, max(0, most - int(kind[sorted(set(chosen))].sum())))
    return sorted(set(chosen))


def _spread(among: Array, most: int) -> list[int]:
    times = np.flatnonzero(among)
    return [int(times[round(at)]) for at in np.linspace(0, len(times) - 1, min(most, len(times)))]


def _overview(solution: Solution) -> dict[str, Any]:
    n_times, _, n_subbands, n_antennas = solution.gain.shape
    good, combined = solution.slots.verdict == "good", solution.combined
    used = trusted_slots(solution, keep_poor=False)[0]
    errors_deg, flagged = np.empty(good.shape), np.empty((*good.shape, n_antennas), bool)
    for view in _views(solution, np.ones(good.shape, bool)):
        errors_deg[view.at], flagged[view.at] = view.phase_error_deg, view.flagged
    # The run's figures are the combined gains', or else those of the slots that an export uses.
    leading = combined_views(solution, combined) if combined else None
    left_out = (solution.interpolated | solution.flag.all(axis=-1)).sum(axis=-1)[used]
    if combined and leading:
        phase_error_deg = typical_phase_error_deg(combined.gain, combined.gain_sigma)
        n_flagged = np.any([view.flagged for view in leading], axis=0).sum(keepdims=True)
        left_out = (combined.interpolated | combined.flag.all(axis=-1)).sum(axis=-1)
    else:
        phase_error_deg = _typical(errors_deg[used])
        counting = used & ~flagged.all(axis=-1) if not flagged.all() else used
        n_flagged = (flagged & counting[..., None]).any(axis=1).sum(axis=-1)[counting.any(axis=1)]
    weak = (solution.sources.present & ~solution.sources.listed).sum(axis=-1)
    gain, _, found = one_set(solution, used)
    day = None
    if n_times > 1:
        timeline = Timeline(solution)
        day = timeline.strips() | {
            "antennas": timeline.antenna_figure(gain),
            "history": timeline.history_figure(errors_deg, flagged.sum(axis=-1)),
        }
    return {
        "subtitle": _subtitle(solution),
        "precision": tables.precision_facts(phase_error_deg),
        "tiles": {
            "time slots good": f"{good.all(axis=1).sum():,} of {n_times:,}",
            "power explained": percent(_typical(solution.slots.explained_power[used])),
            "antennas flagged": f"{_span(n_flagged)} of {n_antennas}",
            "subbands left out": f"{_span(left_out)} of {n_subbands}",
            "weak sources fitted": _span(weak[used]),
        },
        "faults": findings.faults(solution.station, leading or _views(solution, used)),
        "slot_faults": findings.faults(solution.station, _views(solution, used)) if leading else {},
        "notes": (*found, *solution.notes),
        "xy_phase": xy_phase(solution, used, gain),
        "day": day,
    }


def _views(solution: Solution, chosen: Array) -> Iterator[SlotView]:
    """One at a time, since each keeps a copy of its gains."""
    return (SlotView(solution, (time, pol)) for time, pol in np.argwhere(chosen).tolist())


def _subtitle(solution: Solution) -> list[str]:
    station, times = solution.station, solution.time_unix_s
    period = dict.fromkeys(utc(ends.reduce(times, axis=None)) for ends in (np.fmin, np.fmax))
    parts = [
        station.antenna_set,
        station.rcu_mode and f"mode {station.rcu_mode}",
        f"{counted(len(solution.frequency_hz), 'subband')}, {megahertz(solution.frequency_hz)}",
        " to ".join(period),
    ]
    return [str(part) for part in parts if part]


def _typical(values: Array) -> float:
    return float(median(values, axis=0)[0])


def _span(counts: Array) -> str:
    return "–".join(dict.fromkeys(f"{end:.0f}" for end in (counts.min(), counts.max())))


def _combined(solution: Solution) -> dict[str, Any] | None:
    if (combined := solution.combined) is None:
        return None
    verdict = "poor" if combined.reasons else "good"
    return {
        "changes": findings.change_table(solution, combined),
        "offsets": findings.offset_table(solution, combined),
        "polarisations": [
            _gains(view) | {"verdict": verdict, "facts": tables.combined_facts(view, combined)}
            for view in combined_views(solution, combined)
        ],
    }


def _time_slot(solution: Solution, time: int) -> dict[str, Any]:
    views = [SlotView(solution, (time, pol)) for pol in range(solution.gain.shape[1])]
    return {
        "time": time,
        "utc": utc(slot_times(solution)[time]),
        "verdict": "good" if np.all(solution.slots.verdict[time] == "good") else "poor",
        "polarisations": [_polarisation(view) for view in views],
    }


def _polarisation(view: SlotView) -> dict[str, Any]:
    slots, at = view.solution.slots, view.at
    parts = _gains(view) | {
        "verdict": slots.verdict[at],
        "reasons": slots.reasons[at],
        "notes": slots.notes[at],
        "facts": tables.slot_facts(view),
        "sky": sky_figure(view),
        "sky_caption": sky_caption(view),
        "convergence": figures.convergence_figure(view),
    }
    if len(view.solved):
        parts |= {
            "calibrators": tables.source_table(view, listed=True),
            "weak_sources": tables.source_table(view, listed=False),
            "shifts": figures.shift_figure(view),
        }
    return parts


def _gains(view: SlotView) -> dict[str, Any]:
    """Return what a slot and the combined gains both show."""
    station = view.solution.station
    parts = {"name": station.polarisations[view.at[1]], "solved": len(view.solved) > 0}
    if not len(view.solved):
        return parts
    return parts | {
        "gains": gain_figure(view),
        "maps": station_maps(view),
        "antenna_faults": findings.faults(station, [view]),
        "subband_faults": tables.subband_faults(view),
        "antennas": tables.antenna_table(view),
        "middle": megahertz(view.solution.frequency_hz[[view.middle]]),
    }
