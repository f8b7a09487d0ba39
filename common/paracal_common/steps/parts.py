"""Combining the parts of an answer: blocks of subbands at an agent, agents at the center."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

Part = TypeVar("Part")


def _combine(parts: Sequence[Any], merge: Callable[[Sequence[Any]], Any]) -> Any:
    first = parts[0]
    if first is None:
        return None
    if is_dataclass(first) and not isinstance(first, type):
        merged = {
            field.name: _combine([getattr(part, field.name) for part in parts], merge)
            for field in fields(first)
        }
        return replace(first, **merged)
    return merge(parts)


def _sum_in_double(values: Sequence[Any]) -> Any:
    first = values[0]
    if isinstance(first, np.ndarray):
        first = first.astype(np.result_type(first, np.float64))
    return sum(values[1:], first)


def total(parts: Sequence[Part]) -> Part:
    """Add arrays, numbers, or dataclasses of them, field by field and in double precision."""
    result: Part = _combine(parts, _sum_in_double)
    return result


def stack(parts: Sequence[Part]) -> Part:
    """Join arrays, or dataclasses of them, along their first axis."""
    result: Part = _combine(parts, np.concatenate)
    return result


def in_single_precision(part: Part) -> Part:
    """Halve the bytes of an array, or of a dataclass of arrays."""
    result: Part = _combine(
        [part], lambda only: only[0].astype(np.complex64 if np.iscomplexobj(only[0]) else "f4")
    )
    return result


def take(part: Part, rows: Any) -> Part:
    """Index the first axis of an array, or of a dataclass of arrays."""
    result: Part = _combine([part], lambda only: only[0][rows])
    return result
