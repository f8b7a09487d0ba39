"""Inputs, named as a technician knows them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TypeAlias

from paracal_common.model.listing import Station
from paracal_common.text import index_ranges

Input: TypeAlias = tuple[int, int]
"""A polarisation's index and an antenna's."""

_MOST_NAMED = 16


def name_inputs(station: Station, inputs: Iterable[Input], *, capital: bool = True) -> str:
    """`RCUs 16-23`, or `Antennas Ant061 (X), Ant062`, which is in both polarisations."""
    chosen = sorted(set(inputs))
    if station.rcu is not None:
        rcus = sorted(int(station.rcu[at]) for at in chosen)
        return f"RCU{'s' * (len(rcus) > 1)} {index_ranges(rcus, most=_MOST_NAMED)}"
    hands: dict[int, list[str]] = defaultdict(list)
    for polarisation, antenna in chosen:
        hands[antenna].append(station.polarisations[polarisation])
    names = [
        station.antenna_names[antenna]
        + (f" ({own[0]})" if len(own) < len(station.polarisations) else "")
        for antenna, own in sorted(hands.items())
    ]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    noun = f"{'A' if capital else 'a'}ntenna{'s' * (len(names) > 1)}"
    return f"{noun} {', '.join(names[:_MOST_NAMED])}{more}"
