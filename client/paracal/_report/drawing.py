"""The figures' look, and their way into the page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from paracal_common.system.printable import printable

COLOURS = ("#0b6fb8", "#d9730d", "#12866a", "#a855a0", "#6b5b2e", "#56b4e9")
GREY = "#8a94a0"
POOR = "#b42318"

_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": "black",
    "ytick.labelcolor": "black",
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
    # The browser sets the text, so names in any alphabet show.
    "svg.fonttype": "none",
    "svg.hashsalt": "paracal",
}


@contextmanager
def report_style() -> Iterator[None]:
    """Draw the same whatever the user's own Matplotlib settings."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(
    rows: int, columns: int, height: float, width: float = 6, **shared: Any
) -> tuple[Figure, Any]:
    """Return a figure of this size in inches, and its axes in reading order."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def label(name: str) -> str:
    """Make a user's name fit for a figure: short, and neither a formula nor a hidden label."""
    text = printable(name)
    text = text if len(text) <= 20 else text[:19] + "…"
    return (" " * text.startswith("_") + text).replace("$", r"\$")


def embed(figure: Figure, dpi: int = 130) -> str:
    """Return the figure as an SVG data URL. `dpi` is that of its images."""
    buffer = io.BytesIO()
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(buffer, format="svg", dpi=dpi, metadata=metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
