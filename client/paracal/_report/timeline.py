"""The run along the day: verdicts, each antenna's phase, and how well each slot was solved."""

from datetime import UTC
from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from paracal._report.drawing import POOR, embed, label, panels
from paracal._report.figures import shifted_calibrators
from paracal._report.grids import GAP_STEPS, PHASE_COLOURS, draw_grid, phase_reach
from paracal._solutions import slot_times, usable_gains, utc
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.solution.whole import Solution
from paracal_common.text import index_ranges

dates: Any = matplotlib.dates
"""It has no type annotations."""
_ANTENNAS_AN_INCH = 110
"""Each antenna keeps a row of dots of its own."""
_MOST_STEPS_A_SLOT = 2
"""Past this, a run is mostly gaps."""
_MANY_SLOTS = 100
"""Past this, marks are drawn smaller and the strip is not ruled."""


class Run(NamedTuple):
    """Neighbouring slots of one verdict. Places are in steps between slots."""

    start: float
    length: float
    verdict: str
    slots: str


class Timeline:
    """Slots stand at their times, so that a gap shows; without times, at their numbers."""

    def __init__(self, solution: Solution) -> None:
        self.solution, time = solution, slot_times(solution)
        self.ends = [utc(time[0]), utc(time[-1])]
        self.dated = all(self.ends) and bool(np.all(np.diff(time) > 0))
        self.x: Array = np.arange(len(time), dtype=float)
        if self.dated:
            self.x = dates.date2num(np.datetime64(0, "s")) + time / 86400
        else:
            self.ends = ["slot 0", f"slot {len(time) - 1}"]
        self.marker_size = 3.5 if len(time) <= _MANY_SLOTS else 1.5
        steps = np.diff(self.x) / np.median(np.diff(self.x))
        self.squeezed = bool(steps.sum() > _MOST_STEPS_A_SLOT * len(steps))
        if self.squeezed:
            steps = np.where(steps > GAP_STEPS, 2.0, 1.0)
        self.places: Array = np.append(0.0, np.cumsum(steps)).round(2)
        """Of the slots' cells. Snapshots hours apart would be slivers, so their gaps are short."""

    def name_axis(self, axes: Axes, most_ticks: int) -> None:
        """With under 5 ticks, Matplotlib finds no interval for some spans of time."""
        if not self.dated:
            axes.set_xlabel("Time slot")
            axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=True))
            return
        locator = dates.AutoDateLocator(
            UTC, minticks=2, maxticks=most_ticks, interval_multiples=True
        )
        axes.xaxis.set_major_locator(locator)
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
        form = dates.ConciseDateFormatter(locator, UTC, formats=formats, show_offset=False)
        axes.xaxis.set_major_formatter(form)
        axes.set_xlabel("UTC")

    def strips(self) -> dict[str, Any]:
        """Return what the page needs to draw each polarisation's verdicts."""
        at = self.places
        runs = []
        for verdicts in self.solution.slots.verdict.T:
            breaks = (verdicts[1:] != verdicts[:-1]) | (np.diff(at) > GAP_STEPS)
            breaks |= len(at) <= _MANY_SLOTS
            parts = np.split(np.arange(len(at)), np.flatnonzero(breaks) + 1)
            runs.append(
                [
                    Run(at[p[0]], at[p[-1]] + 1 - at[p[0]], verdicts[p[0]], index_ranges(p))
                    for p in parts
                ]
            )
        ruled = at[-1] <= _MANY_SLOTS
        return {"runs": runs, "length": at[-1] + 1, "ends": self.ends, "ruled": ruled}

    def antenna_figure(self, gain: Array) -> str:
        """Draw each slot's phases against these (pol, subband, antenna) gains of the whole run."""
        solution, gain = self.solution, _completed(self.solution, gain)
        degrees = np.array([_against(solution, time, gain) for time in range(len(self.x))])
        good = solution.slots.verdict == "good"
        reach = phase_reach(degrees[good] if good.any() else degrees)
        height = max(2.3, gain.shape[-1] / _ANTENNAS_AN_INCH)
        figure, rows = panels(len(gain), 1, 0.5 + height * len(gain), width=12, sharex=True)
        x, antennas = self.places if self.squeezed else self.x, np.arange(gain.shape[-1])
        for pol, (axes, name) in enumerate(zip(rows, solution.station.polarisations, strict=True)):
            drawn = draw_grid(axes, x, antennas, degrees[:, pol].T, PHASE_COLOURS, reach)
            axes.set(title=f"Polarisation {label(name)}", ylabel="Antenna index")
            axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 4, 8, 10]))
        if self.squeezed:
            ticks = np.unique(np.linspace(0, len(x) - 1, 8).round().astype(int))
            times = [utc(time, "%d %b\n%H:%M:%S") for time in slot_times(solution)[ticks]]
            rows[-1].set_xticks(x[ticks], times)
            rows[-1].set_xlabel("UTC, with the gaps shortened")
        else:
            self.name_axis(rows[-1], 12)
        figure.colorbar(drawn, ax=rows, pad=0.01, aspect=40, label="Phase (°)", extend="both")
        return embed(figure)

    def history_figure(self, errors_deg: Array, flagged: Array) -> str:
        """Draw the (time, pol) typical phase errors and flag counts, the fit and the shifts."""
        solution, size = self.solution, self.marker_size
        shown = shifted_calibrators(solution, ...)
        figure, axes = panels(1, 4 if len(shown) else 3, 2.6, width=12, sharex=True)
        good = solution.slots.verdict == "good"
        dots = {"marker": "o", "ls": "", "ms": size, "rasterized": True}
        for panel, title, values in zip(
            axes,
            ("Typical phase error (°)", "Explained power (%)", "Flagged antennas"),
            (errors_deg, 100 * solution.slots.explained_power, flagged),
            strict=False,
        ):
            first = panel is axes[0]
            for pol, name in enumerate(solution.station.polarisations):
                series = np.where(good[:, pol], values[:, pol], np.nan)
                panel.plot(self.x, series, label=label(name) * first, **dots)
            if not good.all():
                crosses = dots | {"marker": "x", "ms": size + 1.5, "color": POOR}
                times = self.x[np.nonzero(~good)[0]]
                panel.plot(times, values[~good], label="poor" * first, **crosses)
            panel.set_title(title)
        for index in shown:
            length = np.hypot(*np.moveaxis(solution.sources.shift_lm[:, :, index], -1, 0))
            name = label(solution.sources.name[index])
            axes[3].plot(self.x[np.nonzero(good)[0]], length[good], label=name, **dots)
        if len(shown):
            axes[3].set_title("Size of the shift, good slots")
        for panel in axes:
            panel.set_ylim(0, 1.08 * max(panel.get_ylim()[1], 1e-9))
            self.name_axis(panel, 5)
        for panel in axes[::3]:
            panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=3)
        axes[2].set_ylim(np.array([-0.04, 1.08]) * max(flagged.max(), 1))
        axes[2].yaxis.set_major_locator(MaxNLocator(5, integer=True))
        return embed(figure)


def _completed(solution: Solution, gain: Array) -> Array:
    """Give an input that the run leaves unsolved its first gains, so that its failure shows."""
    gain = gain.copy()
    for time in np.flatnonzero((~solution.flag & np.isnan(gain)).any(axis=(1, 2, 3))):
        own = usable_gains(solution.gain[time], solution.flag[time])
        turn = np.angle(np.nansum(gain * own.conj(), axis=-1, keepdims=True))
        gain = np.where(np.isnan(gain), own * np.exp(1j * turn), gain)
    return gain


def _against(solution: Solution, time: int, gain: Array) -> Array:
    """Return (pol, antenna) degrees, averaged over the band without each subband's common phase."""
    ratio = usable_gains(solution.gain[time], solution.flag[time]) * gain.conj()
    phasor = np.nan_to_num(np.exp(1j * np.angle(ratio)))
    phasor *= np.exp(-1j * np.angle(phasor.sum(axis=-1, keepdims=True)))
    total = phasor.sum(axis=1)
    degrees = np.where(total == 0, np.nan, np.angle(total, deg=True))
    # The mean phase follows antennas that stepped, which would show as a step in all the others.
    return np.asarray((degrees - median(degrees, axis=-1) + 180) % 360 - 180)
