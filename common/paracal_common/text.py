"""Lines and numbers as people write them, and as editors and spreadsheets save them."""

import math
import re
from collections.abc import Iterable

_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\u2212": "-"}
)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not blank, numbered from 1, with plain spaces and minus signs."""
    lines = re.split(r"\r\n|\n|\r", text.translate(_PLAIN))
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip()]


def number(text: str) -> float | None:
    """A finite decimal number, or None."""
    if _NUMBER.fullmatch(text.strip()) is None:
        return None
    value = float(text)
    return value if math.isfinite(value) else None


def index_ranges(indices: Iterable[int], most: int = 8, *, as_option: bool = False) -> str:
    """Write rising numbers as `0-3, 7`, cut short after `most` runs.

    With `as_option` they are written whole and without spaces, as the options take them.
    """
    runs: list[range] = []
    for index in map(int, indices):
        start = runs.pop().start if runs and runs[-1].stop == index else index
        runs.append(range(start, index + 1))
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    if as_option:
        return ",".join(parts)
    more = sum(map(len, runs[most:]))
    return ", ".join(parts[:most]) + (f" and {more} more" if more else "")
