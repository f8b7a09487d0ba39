"""Figures of the sources' shifts and of convergence."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from paracal._report.drawing import COLOURS, GREY, embed, label, panels
from paracal._report.view import SlotView, is_map, seen_at
from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution

_OUTER_RESIDUALS = ("gain", "sources", "noise", "parameters")
_SHIFTS_SHOWN = len(COLOURS)


def shifted_calibrators(solution: Solution, at: Any) -> Array:
    """Return the most significant of the calibrators whose shift was fitted in these slots."""
    sources, count = solution.sources, len(solution.sources.name)
    if not count:
        return np.zeros(0, int)
    fitted = (np.nan_to_num(sources.shift_sigma[at], posinf=0) > 0).any(axis=-1) & sources.listed
    fitted &= ~is_map(sources, at)
    merit = np.where(fitted, np.fmax(seen_at(sources, at), 1), 0).reshape(-1, count).sum(axis=0)
    return np.sort(np.argsort(-merit)[: min(np.count_nonzero(merit), _SHIFTS_SHOWN)])


def shift_figure(view: SlotView) -> str | None:
    sources = view.solution.sources
    if not len(shown := shifted_calibrators(view.solution, view.at)):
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
