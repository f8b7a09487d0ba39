"""Lines and numbers as editors and spreadsheets save them."""

import math
import re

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
