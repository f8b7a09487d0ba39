"""Choose what the report shows, and fill in its templates."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from paracal._files import FileName
from paracal._report import figures, tables
from paracal._report.drawing import report_style
from paracal._report.gain_figure import gain_figure
from paracal._report.html import write_page
from paracal._report.layout import station_maps
from paracal._report.sky_figure import is_coarse, sky_figure
from paracal._report.view import SlotView, counted, megahertz, percent
from paracal._solutions import open_solution, slot_times, utc
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.medians import median
from paracal_common.solution.whole import Solution, index_ranges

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
    station, good = solution.station, solution.slots.verdict == "good"
    errors, flagged = np.empty(good.shape), np.empty(good.shape)
    for time, pol in np.ndindex(good.shape):
        view = SlotView(solution, (time, pol))
        errors[time, pol], flagged[time, pol] = view.typical_error, view.flagged.sum()
    times = solution.time_unix_s
    period = dict.fromkeys(utc(ends.reduce(times, axis=None)) for ends in (np.fmin, np.fmax))
    subtitle = [
        station.antenna_set,
        station.rcu_mode and f"mode {station.rcu_mode}",
        f"{counted(n_subbands, 'subband')}, {megahertz(solution.frequency_hz)}",
        " to ".join(period),
    ]

    def typical(values: Array) -> float:
        """The median over the good slots, or over all if none is good."""
        return float(median(values[good if good.any() else ~good].astype(float), axis=0)[0])

    def span(counts: Array) -> str:
        counts = counts[good if good.any() else ~good]
        return "–".join(dict.fromkeys(f"{end:.0f}" for end in (counts.min(), counts.max())))

    left_out = solution.interpolated | solution.flag.all(axis=-1)
    weak = (solution.sources.present & ~solution.sources.listed).sum(axis=-1)
    return {
        "subtitle": [part for part in subtitle if part],
        "tiles": {
            "time slots good": f"{good.all(axis=1).sum():,} of {n_times:,}",
            "median gain error": percent(typical(errors)),
            "power explained": percent(typical(solution.slots.explained_power)),
            "antennas flagged": f"{span(flagged)} of {n_antennas}",
            "subbands left out": f"{span(left_out.sum(axis=-1))} of {n_subbands}",
            "weak sources fitted": span(weak),
        },
        "poor_runs": [_poor_runs(~column) for column in good.T],
        "history": figures.history_figure(solution, errors, flagged) if n_times > 1 else None,
    }


def _poor_runs(poor: Array) -> list[tuple[int, int, str]]:
    """Return the start, length and name of each stretch of poor time slots."""
    edges = np.flatnonzero(np.diff(poor, prepend=False, append=False)).reshape(-1, 2)
    return [(start, end - start, index_ranges(range(start, end))) for start, end in edges.tolist()]


def _time_slot(solution: Solution, time: int) -> dict[str, Any]:
    views = [SlotView(solution, (time, pol)) for pol in range(solution.gain.shape[1])]
    return {
        "time": time,
        "utc": utc(slot_times(solution)[time]),
        "verdict": "good" if np.all(solution.slots.verdict[time] == "good") else "poor",
        "polarisations": [_polarisation(view) for view in views],
    }


def _polarisation(view: SlotView) -> dict[str, Any]:
    solution, at = view.solution, view.at
    images = solution.slots.images[at]
    parts = {
        "name": solution.station.polarisations[at[1]],
        "verdict": solution.slots.verdict[at],
        "reasons": solution.slots.reasons[at],
        "notes": solution.slots.notes[at],
        "facts": tables.slot_facts(view),
        "solved": len(view.solved) > 0,
        "sky": sky_figure(view),
        "sky_is_coarse": is_coarse(view),
        "sky_frequency": images and megahertz(np.array([images.frequency_hz])),
        "convergence": figures.convergence_figure(view),
    }
    if len(view.solved):
        parts |= {
            "gains": gain_figure(view),
            "maps": station_maps(view),
            "antenna_faults": tables.antenna_faults(view),
            "subband_faults": tables.subband_faults(view),
            "antennas": tables.antenna_table(view),
            "middle": megahertz(solution.frequency_hz[[view.middle]]),
            "calibrators": tables.source_table(view, listed=True),
            "weak_sources": tables.source_table(view, listed=False),
            "shifts": figures.shift_figure(view),
        }
    return parts
