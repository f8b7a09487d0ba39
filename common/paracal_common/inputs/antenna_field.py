"""LOFAR's `<STATION>-AntennaField.conf`."""

import math
import re
from functools import lru_cache

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.sky.earth import is_geocentric
from paracal_common.text import number, numbered_lines

_TITLE = re.compile(r"^[ \t]*(LBA|HBA)[ \t]*$", re.M | re.I)
_ARRAY = re.compile(r"([\d\sx(),]{1,200})\[([^\[\]]*)\]", re.ASCII)
_AXIS = re.compile(r"\((\d{1,9}),(\d{1,9})\)|(\d{1,9})")


def _content(text: str) -> str:
    return "\n".join(line.partition("#")[0] for _, line in numbered_lines(text))


@lru_cache(maxsize=2)
def is_antenna_field(text: str) -> bool:
    return "[" in text and _TITLE.search(_content(text)) is not None


@lru_cache(maxsize=2)
def parse_antenna_field(source: str, text: str, field: str) -> tuple[Array, Array]:
    """The ITRF centre of the `LBA` or `HBA` field, and its (antenna, 3) ITRF positions."""
    content = _content(text)
    title = next((t for t in _TITLE.finditer(content) if t[1].upper() == field), None)
    if title is None:
        raise InputError(f"{source}: has no {field} block. Check the file and the receiver mode.")
    centre, end = _array(source, field, content, title.end())
    offsets, _ = _array(source, field, content, end)
    if centre.shape != (3,) or not is_geocentric(centre) or offsets.shape[1:] != (2, 3):
        raise InputError(
            f"{source}: its {field} block must hold an ITRF centre, then offsets of shape "
            "antennas x 2 x 3. Copy the file from the station again."
        )
    return centre, centre + offsets.mean(axis=1)


@lru_cache(maxsize=2)
def parse_frame(source: str, text: str, field: str) -> Array | None:
    """(3, 3): the columns are the field's P, Q and R axes. None if the file does not say."""
    content = _content(text)
    title = re.search(rf"^[ \t]*ROTATION_MATRIX[ \t]+{field}0?[ \t]*$", content, re.M | re.I)
    if title is None:
        return None
    frame, _ = _array(source, f"ROTATION_MATRIX {field}", content, title.end())
    return frame if frame.shape == (3, 3) and frame.any() else None


def _array(source: str, field: str, content: str, start: int) -> tuple[Array, int]:
    if match := _ARRAY.match(content, start):
        axes = [_AXIS.fullmatch(axis) for axis in "".join(match[1].split()).split("x")]
        shape = [int(a[3]) if a[3] else int(a[2]) - int(a[1]) + 1 for a in axes if a]
        values = [number(word) for word in match[2].split()]
        sound = all(axes) and min(shape) > 0 and len(shape) <= 3
        if (
            sound
            and len(values) == math.prod(shape)
            and all(v is not None and abs(v) < 1e8 for v in values)
        ):
            return np.array(values, float).reshape(shape), match.end()
    raise InputError(
        f"{source}: its {field} block is cut off, or its numbers do not fill the stated shape. "
        "Copy the file from the station again."
    )
