"""Values on a grid of antennas against time or frequency, drawn as one small image."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.image import AxesImage

from paracal_common.arrays import Array

BLANK = "#9aa3ad"
PHASE_COLOURS = colormaps["RdBu_r"].resampled(15).with_extremes(bad=BLANK)
"""Few shades keep a grid of noise small in the page."""
_CELLS = 1500
"""About the pixels across a figure."""
_PHASE_REACHES_DEG = (10, 20, 45, 90, 180)
_REACH_MEDIANS = 10
"""The scatter itself then stays pale."""
GAP_STEPS = 1.5
"""A step this many times the usual one is a gap, which stays empty."""


def phase_reach(degrees: Array) -> float:
    """Return a colour scale's end, set by the usual scatter so that small changes show."""
    sizes = abs(degrees[np.isfinite(degrees)])
    most = _REACH_MEDIANS * np.median(sizes) if sizes.size else 0
    return next((reach for reach in _PHASE_REACHES_DEG if reach >= most), 180)


def draw_grid(
    axes: Axes, x: Array, y: Array, values: Array, colours: Colormap, reach: float
) -> AxesImage:
    """Draw (y, x) values at rising, uneven coordinates, on a scale from `-reach` to `reach`."""
    (columns, x_ends), (rows, y_ends) = _cells(x), _cells(y)
    padded = np.pad(values, (0, 1), constant_values=np.nan)
    return axes.imshow(
        padded[np.ix_(rows, columns)],
        colours,
        vmin=-reach,
        vmax=reach,
        origin="lower",
        aspect="auto",
        extent=(*x_ends, *y_ends),
        interpolation="nearest",
    )


def _cells(centres: Array) -> tuple[Array, tuple[float, float]]:
    """Return which value each of some even cells shows, -1 in a gap, and the axis's ends."""
    steps = np.diff(centres)
    step = float(np.percentile(steps[steps > 0], 50, method="lower")) if steps.any() else 1.0
    # However long the gaps, a lone value stays visible.
    half = max(step, 3 * float(np.ptp(centres)) / _CELLS) / 2
    low, high = float(centres[0] - half), float(centres[-1] + half)
    even = np.allclose(steps, step)
    cells = centres if even else low + (np.arange(_CELLS) + 0.5) * (high - low) / _CELLS
    shown = np.searchsorted((centres[1:] + centres[:-1]) / 2, cells)
    return np.where(abs(centres[shown] - cells) <= GAP_STEPS * half, shown, -1), (low, high)
