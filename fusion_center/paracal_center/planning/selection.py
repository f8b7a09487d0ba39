"""The user's choice of antennas, subbands and time slots, as masks."""

import re
from datetime import UTC, datetime

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.choice import apply_choice, chosen_antennas, in_range
from paracal_common.read_options import ReadOptions

__all__ = ["chosen_antennas", "chosen_slots", "chosen_subbands"]

_MHZ_RANGE = re.compile(r"(\d+(?:\.\d*)?)\s*(?:MHz\s*)?-\s*(\d+(?:\.\d*)?)\s*MHz", re.ASCII | re.I)


def chosen_subbands(numbers: Array, frequency_hz: Array, options: ReadOptions) -> Array:
    """(subband,) bool."""
    megahertz = frequency_hz / 1e6

    def between(low: float, high: float) -> Array:
        return np.asarray((megahertz >= low - 1e-9) & (megahertz <= high + 1e-9))

    def match(term: str) -> Array:
        band = _MHZ_RANGE.fullmatch(term)
        return between(float(band[1]), float(band[2])) if band else in_range(term, numbers)

    hint = (
        f"Give numbers or ranges within {numbers.min()}-{numbers.max()}, or ranges within "
        f"{megahertz[0]:g}-{megahertz[-1]:g}MHz."
    )
    chosen = apply_choice("subbands", options, numbers.shape, match, hint)
    if options.frequency_range is not None:
        chosen &= between(*sorted(options.frequency_range))
    return chosen


def chosen_slots(middle_unix_s: Array, options: ReadOptions) -> Array:
    """(slot,) bool. A term is a number, a range, or START/END around the slot's middle."""

    def match(term: str) -> Array:
        try:
            start, end = (_unix_s(part) for part in term.split("/"))
        except ValueError:
            return in_range(term, np.arange(len(middle_unix_s)))
        return np.asarray((middle_unix_s >= start) & (middle_unix_s <= end))

    hint = (
        f"Give slots within 0-{len(middle_unix_s) - 1}, or UTC times such as "
        "2023-01-11T07:00/2023-01-11T07:30."
    )
    return apply_choice("times", options, middle_unix_s.shape, match, hint)


def _unix_s(text: str) -> float:
    moment = datetime.fromisoformat(text.strip())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
