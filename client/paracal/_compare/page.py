"""A comparison as one HTML page."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from paracal._compare.comparison import Comparison
from paracal._compare.summary import facts, move_rows
from paracal._report.drawing import COLOURS, GREY, POOR, embed, panels, report_style
from paracal._report.grids import PHASE_COLOURS, draw_grid, phase_reach
from paracal._report.html import write_page
from paracal._report.tables import Table
from paracal_common.arrays import Array
from paracal_common.medians import median

_FEW_SUBBANDS = 3


def write_comparison(found: Comparison, summary: dict[str, Any], path: Path) -> None:
    rows = move_rows(summary)
    with report_style(), np.errstate(invalid="ignore"):
        by_input = _against_input(found)
        by_band = _against_frequency(found) if len(found.flat) > _FEW_SUBBANDS else None
    write_page(
        "comparison.html",
        path,
        summary=summary,
        figures={name.capitalize(): text for name, text in facts(summary).items()},
        moves=rows and Table([title.capitalize() for title in rows[0]], rows[1:]),
        by_input=by_input,
        by_band=by_band,
    )


def _numbers(found: Comparison) -> tuple[Array, str]:
    """Return each input's place on an axis, and the axis's name."""
    inputs = found.pair.inputs
    if inputs[0].rcu is not None:
        return np.array([each.rcu for each in inputs]), "RCU"
    return np.arange(len(inputs)), "Input: the antennas of each polarisation in turn"


def _against_input(found: Comparison) -> str:
    inputs, (x, name) = found.pair.inputs, _numbers(found)
    figure, (phase, amplitude) = panels(2, 1, 3.6, width=12, sharex=True)
    moved = np.isin(range(len(inputs)), [inputs.index(move.input) for move in found.moves])
    total = np.nansum(found.flat / abs(found.flat), axis=0)
    degrees = np.where(total == 0, np.nan, np.angle(total, deg=True))
    decibels = median(20 * np.log10(abs(found.flat)), axis=0)[0]
    for axes, values, least in ((phase, degrees, 5), (amplitude, decibels, 0.5)):
        first = axes is phase
        axes.axhline(0, color=GREY, lw=0.5)
        axes.plot(x[~moved], values[~moved], "o", color=COLOURS[0], label="within errors" * first)
        if moved.any():
            axes.plot(x[moved], values[moved], "D", ms=4, color=POOR, label="moved" * first)
        for count, gap in enumerate(found.new_faults):
            at, legend = x[inputs.index(gap.input)], "new fault" * (first and not count)
            axes.axvspan(at - 0.5, at + 0.5, color="#fbd9d5", zorder=0, label=legend)
        reach = 1.15 * max(least, np.nanmax(abs(values)))
        axes.set_ylim(-reach, reach)
    phase.set_title("Phase (°), mean over the band")
    amplitude.set(title="Amplitude (dB), median over the band", xlabel=name)
    amplitude.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 4, 8, 10]))
    figure.legend(loc="outside lower center", ncols=3)
    return embed(figure)


def _against_frequency(found: Comparison) -> str:
    x, name = _numbers(found)
    degrees = np.full((len(found.flat), x.max() + 1), np.nan)
    degrees[:, x] = np.angle(found.flat, deg=True)
    figure, (axes,) = panels(1, 1, 3.4, width=12)
    reach = phase_reach(degrees)
    mhz = found.pair.frequency_hz / 1e6
    drawn = draw_grid(axes, np.arange(degrees.shape[1]), mhz, degrees, PHASE_COLOURS, reach)
    axes.set(title="Phase (°); grey where either table has none", xlabel=name)
    axes.set_ylabel("Frequency (MHz)")
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 4, 8, 10]))
    figure.colorbar(drawn, pad=0.01, extend="both")
    return embed(figure)
