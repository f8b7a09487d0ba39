"""Figures of the sources' shifts, convergence, and the run over time."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from paracal._report.drawing import COLOURS, GREY, POOR, embed, label, panels
from paracal._report.view import SlotView
from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution

_OUTER_RESIDUALS = ("gain", "sources", "noise", "parameters")
_SHIFTS_SHOWN = len(COLOURS)


def _shifted_calibrators(solution: Solution, at: Any) -> Array:
    """Return the most significant of the calibrators whose shift was fitted in these slots."""
    sources, count = solution.sources, len(solution.sources.name)
    if not count:
        return np.zeros(0, int)
    fitted = (np.nan_to_num(sources.shift_sigma[at], posinf=0) > 0).any(axis=-1) & sources.listed
    merit = np.where(fitted, np.fmax(sources.significance[at], 1), 0).reshape(-1, count).sum(axis=0)
    return np.sort(np.argsort(-merit)[: min(np.count_nonzero(merit), _SHIFTS_SHOWN)])


def shift_figure(view: SlotView) -> str | None:
    sources = view.solution.sources
    if not len(shown := _shifted_calibrators(view.solution, view.at)):
        return None
    figure, (axes,) = panels(1, 1, 2.2)
    for index in shown:
        shift, sigma = sources.shift_lm[view.at][index], sources.shift_sigma[view.at][index]
        axes.errorbar(*shift, *sigma[::-1], fmt="o", capsize=2, label=label(sources.name[index]))
    axes.axhline(0, color=GREY, lw=0.5)
    axes.axvline(0, color=GREY, lw=0.5)
    reach = 1.1 * np.abs([axes.get_xlim(), axes.get_ylim()]).max()
    axes.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    axes.set(xlabel="Shift in l (east)", ylabel="Shift in m (north)")
    axes.locator_params(nbins=3)
    axes.legend(loc="center left", bbox_to_anchor=(1.05, 0.5))
    return embed(figure)


def convergence_figure(view: SlotView) -> str | None:
    histories = {
        name: np.where(rows[:, 3] > 0, rows[:, 3], np.nan)
        for name, rows in view.solution.slots.residuals[view.at].items()
        if (np.isfinite(rows[:, 3]) & (rows[:, 3] > 0)).any()
    }
    if not histories:
        return None
    figure, (outer, inner) = panels(1, 2, 2.6)
    for name, values in histories.items():
        axes = outer if name in _OUTER_RESIDUALS else inner
        steps, marker = np.arange(1, len(values) + 1), "o" if len(values) <= 30 else ""
        axes.semilogy(steps, values, marker=marker, label=name.replace("_", " "))
    outer.set(title="Outer loop", xlabel="Iteration")
    inner.set(title="Consensus and thresholding", xlabel="Step")
    for axes in (outer, inner):
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:.0e}")
        axes.minorticks_off()
        if axes.lines:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.28), ncols=2)
    return embed(figure)


def history_figure(solution: Solution, errors: Array, flagged: Array) -> str:
    """Draw the (time, pol) typical gain errors and flag counts, the fit and the shifts."""
    shown = _shifted_calibrators(solution, ...)
    figure, axes = panels(1, 4 if len(shown) else 3, 2.6, width=12, sharex=True)
    good, times = solution.slots.verdict == "good", np.arange(len(errors))
    size = 3.5 if len(times) <= 100 else 1.5
    for panel, title, values in zip(
        axes,
        ("Median gain error (%)", "Explained power (%)", "Flagged antennas"),
        (100 * errors, 100 * solution.slots.explained_power, flagged),
        strict=False,
    ):
        first = panel is axes[0]
        for pol, name in enumerate(solution.station.polarisations):
            series = np.where(good[:, pol], values[:, pol], np.nan)
            panel.plot(times, series, "o", ms=size, label=label(name) * first, rasterized=True)
        if not good.all():
            where = np.nonzero(~good)
            panel.plot(where[0], values[where], "x", ms=5, color=POOR, label="poor" * first)
        panel.set(title=title, xlabel="Time slot")
        panel.set_ylim(0, 1.08 * max(panel.get_ylim()[1], 1e-9))
    axes[0].legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=3)
    axes[0].xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes[2].set_ylim(np.array([-0.04, 1.08]) * max(flagged.max(), 1))
    axes[2].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for index in shown:
        length = np.hypot(*np.moveaxis(solution.sources.shift_lm[:, :, index], -1, 0))
        name = label(solution.sources.name[index])
        axes[3].plot(np.nonzero(good)[0], length[good], "o", ms=size, label=name, rasterized=True)
    if len(shown):
        axes[3].set(title="Size of the shift, good slots", xlabel="Time slot")
        axes[3].set_ylim(0, 1.08 * max(axes[3].get_ylim()[1], 1e-9))
        axes[3].legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=3)
    return embed(figure)
