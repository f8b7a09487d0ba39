"""The presets of `paracal simulate` that write a station's own files."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from paracal.simulation.station import lofar, ska_low
from paracal.simulation.station.recording import Recording
from paracal.simulation.station.troubles import Troubles
from paracal_common.checked_options import flag_name
from paracal_common.errors import InputError

_COMMON = ("seed", "n_samples", "exact", "n_antennas", "n_slots", "start")
_BAND = ("n_subbands", "low_mhz", "high_mhz")
_FLAGS = {
    "ska-low-night": (*_COMMON, *_BAND, "diameter_m", "rotation"),
    "lofar-acc": (*_COMMON, *_BAND, "station"),
    "lofar-xst": (*_COMMON, *_BAND, "station"),
}
# A real sweep loses about a fifth of its subbands to interference.
_SWEEP_TROUBLES = Troubles(interfered_share=0.2)
# The readers refuse time stamps before 1970 or after 2099.
_YEARS = range(1971, 2099)


def simulate_station(preset: str, folder: Path, settings: Mapping[str, Any]) -> Recording:
    """Write a preset's files. `settings` are the checked values of the flags that were given."""
    if unused := [flag_name(name) for name in settings if name not in _FLAGS[preset]]:
        raise InputError(f"{', '.join(unused)}: not used by the preset {preset}. Leave it out.")
    keywords = {name: value for name, value in settings.items() if name not in _BAND}
    if "start" in keywords:
        keywords["start"] = _parse_start(keywords["start"])
    if preset == "ska-low-night":
        rotation_deg = keywords.pop("rotation", None)
        if rotation_deg is not None and not abs(rotation_deg) <= 360:
            raise InputError(f"--rotation: give degrees within ±360, not {rotation_deg:g}.")
        channels = _pick(ska_low.CHANNELS, ska_low.CHANNEL_HZ, settings)
        return ska_low.simulate_ska_low(
            folder, channels=channels, rotation_deg=rotation_deg, **keywords
        )
    keywords["station"] = keywords.get("station", lofar.STATION).strip().upper()
    if any(name in settings for name in _BAND):
        keywords["subbands"] = _pick(lofar.SUBBANDS, lofar.SUBBAND_HZ, settings)
    if preset == "lofar-xst":
        return lofar.simulate_lofar(folder, "xst", **keywords)
    return lofar.simulate_lofar(folder, "acc", troubles=_SWEEP_TROUBLES, **keywords)


def _pick(numbers: range, spacing_hz: float, settings: Mapping[str, Any]) -> list[int]:
    """The subbands within the band that was asked for, thinned evenly to their number."""
    mhz = np.array(numbers) * spacing_hz / 1e6
    wanted = (mhz >= settings.get("low_mhz", 0)) & (mhz <= settings.get("high_mhz", np.inf))
    inside = np.array(numbers)[wanted]
    count = settings.get("n_subbands", max(len(inside), 1))
    if count > len(inside):
        raise InputError(
            f"The band that was asked for holds only {len(inside)} of this station's subbands, "
            f"which run from {mhz[0]:.1f} to {mhz[-1]:.1f} MHz. Change --low-mhz, --high-mhz or "
            "--n-subbands."
        )
    return [
        int(number)
        for number in inside[((np.arange(count) + 0.5) * len(inside) / count).astype(int)]
    ]


def _parse_start(text: str) -> datetime:
    advice = "Give a time in UTC, such as 2024-06-15T15:00."
    try:
        start = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"--start: {text!r} is not a time. {advice}") from None
    if start.year not in _YEARS:
        raise InputError(f"--start: the year must be from {_YEARS[0]} to {_YEARS[-1]}. {advice}")
    return start if start.tzinfo else start.replace(tzinfo=UTC)
