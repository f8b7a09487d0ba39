"""Parts of a solution's summary, in plain types and without NaN."""

from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.solution.combined import Change, Combined
from paracal_common.solution.precision import beamforming_efficiency, typical_phase_error_deg


def precision_summary(phase_error_deg: float) -> dict[str, float | None]:
    return {
        "phase_error_deg": _number(phase_error_deg),
        "beamforming_efficiency": _number(beamforming_efficiency(phase_error_deg)),
    }


def combined_summary(combined: Combined, station: Station, time_unix_s: Array) -> dict[str, Any]:
    """`time_unix_s` is the solution's (time, subband)."""
    names = station.antenna_names
    return {
        "polarisations": [
            _polarisation(combined, station, pol) for pol in range(len(station.polarisations))
        ],
        "changes": [_change(change, station, time_unix_s) for change in combined.changes],
        "offsets": [
            {
                "antenna": names[antenna],
                "offset_enu_m": list(map(_number, combined.offset_enu_m[antenna])),
                "offset_sigma_m": list(map(_number, combined.offset_sigma_m[antenna])),
            }
            for antenna in np.flatnonzero(np.isfinite(combined.offset_enu_m[:, 0]))
        ],
    }


def _polarisation(combined: Combined, station: Station, pol: int) -> dict[str, Any]:
    names, reference = station.antenna_names, combined.reference_antenna[pol]
    return {
        "polarisation": station.polarisations[pol],
        **precision_summary(typical_phase_error_deg(combined.gain[pol], combined.gain_sigma[pol])),
        "slots_used": int(combined.used[:, pol].sum()),
        "stretches": int(combined.stretches[pol]),
        "reference_antenna": names[reference] if reference >= 0 else None,
        "flagged_antennas": [names[i] for i in np.flatnonzero(combined.flag[pol].all(axis=0))],
    }


def _change(change: Change, station: Station, time_unix_s: Array) -> dict[str, Any]:
    at = change.polarisation, change.antenna
    return {
        "kind": change.kind,
        "antenna": station.antenna_names[change.antenna],
        "polarisation": station.polarisations[change.polarisation],
        "rcu": None if station.rcu is None else int(station.rcu[at]),
        "slot_before": change.slot_before,
        "slot_after": change.slot_after,
        "time_before_unix_s": _number(np.fmin.reduce(time_unix_s[change.slot_before])),
        "time_after_unix_s": _number(np.fmax.reduce(time_unix_s[change.slot_after])),
        "delay_s": _number(change.delay_s),
        "phase_deg": _number(np.degrees(change.phase_rad)),
        "amplitude": _number(change.amplitude),
    }


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
