"""Combining the parts of an answer: blocks of subbands at an agent, agents at the center."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

Part = TypeVar("Part")

_LARGEST_SINGLE = float(np.finfo(np.float32).max) / 2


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
    result: Part = _combine([part], lambda only: _single(only[0]))
    return result


def in_three_bytes(part: Part) -> Part:
    """Single precision with the last byte rounded off, which the wire then leaves out.

    That keeps five digits: enough for what only sets a step, as the next step makes up for it.
    """

    def rounded(only: Sequence[Any]) -> Any:
        values = np.ascontiguousarray(_single(only[0]))
        bits = (values.view(np.uint32) + np.uint32(0x80)) & np.uint32(0xFFFFFF00)
        return bits.view(values.dtype)

    result: Part = _combine([part], rounded)
    return result


def to_seven_digits(part: Part) -> Part:
    """Round off half of the digits, which the wire then leaves out, but keep the type and range."""

    def rounded(only: Sequence[Any]) -> Any:
        values = np.ascontiguousarray(only[0])
        if values.real.dtype != np.float64:
            return values
        bits = (values.view(np.uint64) + np.uint64(1 << 27)) & ~np.uint64((1 << 28) - 1)
        return bits.view(values.dtype)

    result: Part = _combine([part], rounded)
    return result


def _single(values: Any) -> Any:
    """A fit that has run away can pass the range, and must stay finite to be judged."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    single = parts.clip(-_LARGEST_SINGLE, _LARGEST_SINGLE).astype(np.float32)
    return single.view(np.complex64) if np.iscomplexobj(values) else single


def take(part: Part, rows: Any) -> Part:
    """Index the first axis of an array, or of a dataclass of arrays."""
    result: Part = _combine([part], lambda only: only[0][rows])
    return result
