"""All-sky images before and after calibration, with the fitted sources marked."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import Circle

from paracal._report.drawing import GREY, embed, label, panels
from paracal._report.view import SlotView
from paracal_common.arrays import Array
from paracal_common.model.signal_model import SPEED_OF_LIGHT

_MARK = "#7df9ff"
_SEEN_SIGMA = 5
"""A calibrator below this significance gets a dashed ring."""
_LABEL_ROOM = (0.34, 0.13)
"""Width and height that a name needs, in direction cosines."""


def sky_figure(view: SlotView) -> str | None:
    images, sources = view.solution.slots.images[view.at], view.solution.sources
    if images is None:
        return None
    planes = np.array([images.before, images.after], float)
    planes = np.where(np.isfinite(planes), np.maximum(planes, 0), 0)
    peaks = planes.max(axis=(1, 2))
    scale = PowerNorm(0.5, 0, peaks.max() or 1)
    reach = 1 + 1 / max(planes.shape[1] - 1, 1)  # The outermost pixels are centred on ±1.
    figure, pair = panels(1, 2, 3.1)
    for axes, title, plane, peak in zip(pair, ("Before", "After"), planes, peaks, strict=True):
        drawn = axes.imshow(
            plane,
            colormaps["magma"],
            scale,
            interpolation="bicubic",
            interpolation_stage="data",
            origin="lower",
            extent=(-reach, reach, -reach, reach),
        )
        drawn.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
        axes.set(xlim=(1.1, -1.1), ylim=(-1.1, 1.1))
        axes.set_title(f"{title}: peak {peak:.2g}", y=0.97)
        axes.set_axis_off()
        for point, position in zip("NESW", ((0, 1), (1, 0), (0, -1), (-1, 0)), strict=True):
            axes.text(*np.multiply(position, 1.06), point, ha="center", va="center", color=GREY)
        _mark_calibrators(axes, view, images.source_lm)
    weak = images.source_lm[~sources.listed]
    pair[1].plot(*weak.T, "+", ms=4, color="white", mew=0.6)
    return embed(figure)


def _mark_calibrators(axes: Axes, view: SlotView, source_lm: Array) -> None:
    """Ring them all. Where names would collide, the more significant source keeps its own."""
    sources = view.solution.sources
    significance = sources.significance[view.at]
    taken: list[Array] = []
    for index in np.argsort(-significance):
        lm = source_lm[index]
        if not (sources.listed[index] and np.hypot(*lm) <= 1.05):
            continue
        style = "-" if significance[index] >= _SEEN_SIGMA else (0, (2, 2))
        axes.add_patch(Circle(lm, 0.07, fill=False, color=_MARK, lw=0.7, ls=style))
        inward = np.array([0.12 * np.sign(lm[0]) * (abs(lm[0]) > 0.6), np.copysign(0.14, lm[1])])
        spot = lm - inward
        if all((abs(spot - other) > _LABEL_ROOM).any() for other in taken):
            taken.append(spot)
            axes.text(
                spot[0],
                spot[1],
                label(sources.name[index]),
                ha="center",
                va="center",
                color=_MARK,
                bbox={"facecolor": "black", "alpha": 0.5, "pad": 0.8, "lw": 0},
                in_layout=False,
            )


def is_coarse(view: SlotView) -> bool:
    """Whether a point source is narrower than the images' pixels."""
    images = view.solution.slots.images[view.at]
    if images is None:
        return False
    width_m = np.ptp(view.solution.station.antenna_enu_m[:, :2], axis=0).max()
    return bool(2 * width_m * images.frequency_hz / SPEED_OF_LIGHT > len(images.before))
