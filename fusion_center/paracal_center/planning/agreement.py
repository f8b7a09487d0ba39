"""What several inputs must agree on before they can form one observation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from paracal_common.errors import InputError
from paracal_common.model.listing import EXCHANGE_CERTAIN, EXCHANGE_CLEAR, Listing, Origin, Station

_SAME_ROTATION_DEG = 0.1
"""Allows for rounding in the files."""


def check_agreement(listings: Sequence[Listing]) -> None:
    first = listings[0]
    for other in listings[1:]:
        if what := _difference(first, other):
            raise InputError(
                f"{other.name}: differs from {first.name} in its {what}. Calibrate them separately."
            )


def _difference(first: Listing, other: Listing) -> str | None:
    a, b = first.station, other.station
    if a.name and b.name and a.name != b.name:
        return f"station ({b.name}, not {a.name})"
    if a.antenna_set != b.antenna_set:
        return f"antenna set ({b.antenna_set}, not {a.antenna_set})"
    if a.antenna_enu_m.shape != b.antenna_enu_m.shape:
        return f"number of antennas ({len(b.antenna_names)}, not {len(a.antenna_names)})"
    if abs(a.antenna_enu_m - b.antenna_enu_m).max() > 1e-3:
        return "antenna positions"
    if a.polarisations != b.polarisations:
        return "polarisations"
    if a.site and b.site and abs(np.subtract(a.site[:2], b.site[:2])).max() > 1e-3:
        return "site"
    if a.rcu_mode != b.rcu_mode:
        return f"receiver mode ({b.rcu_mode}, not {a.rcu_mode})"
    if a.clock_mhz != b.clock_mhz:
        return f"clock ({b.clock_mhz} MHz, not {a.clock_mhz})"
    if a.element != b.element:
        return f"element ({b.element or 'tile'}, not {a.element or 'tile'})"
    turns = np.subtract(a.dipole_azimuth_deg[:1] or 0, b.dipole_azimuth_deg[:1] or 0)
    if abs((turns + 180) % 360 - 180).max() > _SAME_ROTATION_DEG:
        return "rotation"
    if a.origin and b.origin and a.origin.conjugated != b.origin.conjugated:
        return "phase sign"
    if first.pointing != other.pointing:
        return "pointing"
    if (first.sky and first.sky.name) != (other.sky and other.sky.name):
        return "listed calibrators"
    return None


def common_station(listings: Sequence[Listing]) -> tuple[Station, bool | None, list[str]]:
    """The station; whether the files together show X and Y exchanged; and any doubt of that."""
    station, exchanged, doubts = listings[0].station, None, []
    evidence = np.array([listing.exchange_evidence or 0.0 for listing in listings])
    if listings[0].exchange_evidence is not None:
        votes = np.clip(evidence, -EXCHANGE_CERTAIN, EXCHANGE_CERTAIN)
        exchanged = bool(votes[abs(votes) > EXCHANGE_CLEAR].sum() > 0)
        most, least = listings[int(evidence.argmax())], listings[int(evidence.argmin())]
        station = (most if exchanged else least).station
        if min(evidence.max(), -evidence.min()) > EXCHANGE_CERTAIN:
            doubts.append(
                f"X and Y are exchanged on the outer antennas in {most.name}"
                f" but not in {least.name}. Calibrate them separately."
            )
    flags = [x.station.flagged for x in listings if x.station.flagged is not None]
    station = replace(
        station,
        flagged=np.any(flags, axis=0) if flags else None,
        site=next((x.station.site for x in listings if x.station.site), None),
        origin=_common_origin([x.station.origin for x in listings if x.station.origin]),
    )
    return station, exchanged, doubts


def _common_origin(origins: Sequence[Origin]) -> Origin | None:
    """The first file's conventions, with the channels and times of all."""
    if not origins:
        return None
    every = np.concatenate([origin.frequency_hz for origin in origins])
    first = np.unique(every, return_index=True)[1]
    if len(first) == len(origins[0].frequency_hz):
        first.sort()  # pyuvdata pairs a table's channels with a file's by their order.
    return replace(
        origins[0],
        frequency_hz=every[first],
        channel_width_hz=np.concatenate([origin.channel_width_hz for origin in origins])[first],
        time_unix_s=np.unique(np.concatenate([origin.time_unix_s for origin in origins])),
        correlation_orders=tuple(sorted({x for each in origins for x in each.correlation_orders})),
    )


def gathered(listings: Sequence[Listing], of: Callable[[Listing], Iterable[str]]) -> list[str]:
    """Each finding once, after the names of the files that it is about."""
    files: dict[str, list[str]] = {}
    for listing in listings:
        for finding in of(listing):
            files.setdefault(finding, []).append(listing.name)
    return [
        f"{names[0]}{f' and {len(names) - 1} more' if names[1:] else ''}: {finding}"
        for finding, names in files.items()
    ]
