"""Tables that read well in a terminal and paste into Markdown."""

import math
from collections.abc import Iterable, Sequence

PARAMETER_LABELS = {
    "gain": "gains",
    "shift": "shifts",
    "directional_gain": "directional gains",
    "noise_power": "noise powers (relative)",
}


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Floats get three significant digits, and NaN a dash."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"
