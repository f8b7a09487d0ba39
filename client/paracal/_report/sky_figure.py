"""Images of the data, the model and what is left, with the fitted sources marked."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.patches import Circle

from paracal._report.drawing import GREY, embed, label, panels
from paracal._report.view import SEEN_SIGMA, SlotView, is_map, megahertz, seen_at
from paracal_common.arrays import Array
from paracal_common.model.signal_model import SPEED_OF_LIGHT

_MARK = "#7df9ff"
_DPI = 64
"""Nearly two dots to a pixel of the sky. More would only add to the page's size."""
_SHADES = 47
"""Enough for the eye, and they compress far better than 256."""
_LABEL_ROOM = (0.34, 0.13)
"""Width and height that a name needs, in half-widths of the image."""


def sky_figure(view: SlotView) -> str | None:
    """Everything is drawn in half-widths from the image's centre."""
    images, sources = view.solution.slots.images[view.at], view.solution.sources
    if images is None:
        return None
    given = {
        "Raw data": images.before,
        "Calibrated data": images.after,
        "Model": images.model,
        "Residual": images.residual,
    }
    planes = {
        title: np.nan_to_num(np.asarray(plane, float), posinf=0, neginf=0)
        for title, plane in given.items()
        if plane is not None
    }
    top = max(plane.max() for title, plane in planes.items() if title != "Residual")
    centre, half_width = np.array(images.centre_lm), images.half_width
    points = (images.source_lm - centre) / half_width
    points[is_map(sources, view.at)] = np.nan
    points[abs(points).max(axis=1) > 1.05] = np.nan
    reach = 1 + 1 / max(len(images.before) - 1, 1)  # The outermost pixels are centred on ±1.
    figure, row = panels(1, len(planes), 3.15, width=3 * len(planes))
    for axes, (title, plane) in zip(row, planes.items(), strict=True):
        residual = title == "Residual"
        peak = abs(plane).max() if residual else max(plane.max(), 0)
        drawn = axes.imshow(
            plane if residual else np.maximum(plane, 0),
            colormaps["RdBu_r" if residual else "magma"].resampled(_SHADES),
            Normalize(-peak, peak or 1) if residual else PowerNorm(0.5, 0, top if top > 0 else 1),
            interpolation="bicubic",
            interpolation_stage="data",
            origin="lower",
            extent=(-reach, reach, -reach, reach),
        )
        horizon = (tuple(-centre / half_width), 1 / half_width)
        drawn.set_clip_path(Circle(*horizon, transform=axes.transData))
        axes.set(xlim=(1.12, -1.12), ylim=(-1.12, 1.12))
        axes.set_title(f"{title}: peak {peak:.2g}", y=0.98)
        axes.set_axis_off()
        for point, position in zip("NESW", ((0, 1), (1, 0), (0, -1), (-1, 0)), strict=True):
            axes.text(*np.multiply(position, 1.07), point, ha="center", va="center", color=GREY)
        _mark_calibrators(axes, view, points, "black" if residual else _MARK, named=not residual)
        if title != "Raw data":
            colour = "black" if residual else "white"
            axes.plot(*points[~sources.listed].T, "+", ms=4, color=colour, mew=0.6)
    return embed(figure, _DPI)


def _mark_calibrators(axes: Axes, view: SlotView, points: Array, colour: str, named: bool) -> None:
    """Ring them all. Where names would collide, the more significant source keeps its own."""
    sources = view.solution.sources
    significance = seen_at(sources, view.at)
    taken: list[Array] = []
    for index in np.argsort(-significance):
        point = points[index]
        if not (sources.listed[index] and np.isfinite(point).all()):
            continue
        style = "-" if significance[index] >= SEEN_SIGMA else (0, (2, 2))
        axes.add_patch(Circle(point, 0.07, fill=False, color=colour, lw=0.7, ls=style))
        sideways = 0.12 * np.sign(point[0]) * (abs(point[0]) > 0.6)
        spot = point - np.array([sideways, np.copysign(0.14, point[1])])
        if named and all((abs(spot - other) > _LABEL_ROOM).any() for other in taken):
            taken.append(spot)
            axes.text(
                spot[0],
                spot[1],
                label(sources.name[index]),
                ha="center",
                va="center",
                color=colour,
                bbox={"facecolor": "black", "alpha": 0.5, "pad": 0.8, "lw": 0},
                in_layout=False,
            )


def sky_caption(view: SlotView) -> str | None:
    images = view.solution.slots.images[view.at]
    if images is None:
        return None
    centre, half_width = np.array(images.centre_lm), images.half_width
    sentences = [
        f"Mean coherence at {megahertz(np.array([images.frequency_hz]))}, on one square-root "
        "colour scale from zero."
    ]
    if images.residual is not None:
        sentences.append(
            "The residual has a linear scale of its own: red is sky that the model lacks."
        )
    if half_width < 1:
        sentences.append(
            f"Only a patch of the sky is shown: {2 * np.degrees(half_width):.2g}° across at the "
            f"zenith's scale, around l, m = {centre[0]:z.3f}, {centre[1]:z.3f}."
        )
    width_m = np.ptp(view.solution.station.antenna_enu_m[:, :2], axis=0).max()
    if 2 * half_width * width_m * images.frequency_hz / SPEED_OF_LIGHT > len(images.before):
        sentences.append(
            "The station's beam is narrower than a pixel here, so a source may fall between pixels."
        )
    return " ".join(sentences)
