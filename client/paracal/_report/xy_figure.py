"""The phase between X and Y, over the band and along the day."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from paracal._export.xy_phase import phase_of_set, phases_of_slots
from paracal._report.drawing import embed, panels
from paracal._report.timeline import Timeline
from paracal._report.view import measured, megahertz
from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution


class XyPhase(NamedTuple):
    value: str
    figure: str | None
    """None if there is only the one value."""


def xy_phase(solution: Solution, used: Array, gain: Array) -> XyPhase | None:
    """Describe the phase that goes with the run's (pol, subband, antenna) gains, if measured."""
    phase, sigma = np.degrees(phase_of_set(solution, used, gain))
    if not len(known := np.flatnonzero(np.isfinite(phase))):
        return None
    middle = known[len(known) // 2]
    centre = (phase[middle] + 180) % 360 - 180
    at = megahertz(solution.frequency_hz[[middle]])
    value = f"{measured(centre, sigma[middle])}° at {at}"
    by_slot, slot_sigma = np.degrees(phases_of_slots(solution, used, gain))[:, :, middle]
    over_band, over_time = len(known) > 1, int(np.isfinite(by_slot).sum()) > 1
    if not (over_band or over_time):
        return XyPhase(value, None)
    figure, axes = panels(1, over_band + over_time, 2.2, width=12)
    if over_band:
        _draw(axes[0], solution.frequency_hz / 1e6, phase, sigma, centre)
        axes[0].set(title="X-Y phase (°)", xlabel="Frequency (MHz)")
    if over_time:
        timeline = Timeline(solution)
        _draw(axes[-1], timeline.x, by_slot, slot_sigma, centre)
        axes[-1].set_title(f"X-Y phase (°) of each slot at {at}")
        timeline.name_axis(axes[-1], 6)
    return XyPhase(value, embed(figure))


def _draw(axes: Axes, x: Array, degrees: Array, sigma: Array, centre: float) -> None:
    degrees = centre + (degrees - centre + 180) % 360 - 180
    bars = np.minimum(np.nan_to_num(sigma), 180)
    axes.errorbar(x, degrees, bars, fmt="o", ms=2, elinewidth=0.5, rasterized=True)
