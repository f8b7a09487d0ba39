"""What a set of inputs holds, found without solving."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from paracal_agent.folders import OwnFiles
from paracal_center.planning.plan import Plan
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.opening import open_input
from paracal_common.inputs.recording import list_finished
from paracal_common.inputs.visibilities.telescopes import check_sky_is_known
from paracal_common.model.listing import Listing
from paracal_common.read_options import ReadOptions
from paracal_common.sky.astrometry import format_utc
from paracal_common.text import index_ranges

FORMAT_VERSION = 1


def inspect_inputs(patterns: Sequence[str], options: ReadOptions) -> dict[str, Any]:
    """Describe the inputs as `calibrate` would take them. A sky that fails is only reported."""
    names = [name for pattern in patterns for name in OwnFiles().find(pattern)]
    listings = list_finished(
        names, lambda name: open_input(Path(name), name, options).listing, Path
    )
    plan = Plan(listings, options)
    calibrators, problems = [], []
    try:
        check_sky_is_known(plan.listings[0], options)
        plan.check_sky()
    except InputError as error:
        problems.append(str(error))
    else:
        calibrators = _calibrators(plan)
    station = plan.station
    enu = station.antenna_enu_m
    used = enu[plan.chosen_antennas.any(axis=0)]
    left_out = ~plan.chosen_antennas.all(axis=0)
    return {
        "format_version": FORMAT_VERSION,
        "inputs": [_input(listing) for listing in listings if not listing.unfinished],
        "station": station.name or None,
        "site": station.site._asdict() if station.site else None,
        "antenna_set": station.antenna_set,
        "rcu_mode": station.rcu_mode,
        "antennas": len(enu),
        "antenna_names": list(station.antenna_names),
        "flagged_antennas": np.flatnonzero(left_out).tolist(),
        "longest_baseline_m": max(float(np.linalg.norm(used - r, axis=1).max()) for r in used),
        "polarisations": list(station.polarisations),
        "frequency_hz": plan.frequency_hz.tolist(),
        "subbands_used": index_ranges(np.sort(plan.subband_number[plan.usable]), as_option=True),
        "reference_frequency_hz": plan.reference_frequency_hz,
        "time_slots": plan.n_slots,
        **_span(plan.time_unix_s),
        "sky": "listed" if plan.listed else "model" if options.sky else "catalogue",
        "calibrators": calibrators,
        "warnings": list(plan.warnings),
        "problems": [*problems, *plan.doubts],
    }


def _input(listing: Listing) -> dict[str, Any]:
    return {
        "name": listing.name,
        "format": listing.format,
        "subbands": len(listing.frequency_hz),
        "times": len(listing.time_unix_s),
        "lowest_hz": float(listing.frequency_hz.min()),
        "highest_hz": float(listing.frequency_hz.max()),
        **_span(listing.time_unix_s),
        "n_samples": listing.n_samples,
        "dtype": "complex128" if listing.double_precision else "complex64",
    }


def _span(time_unix_s: Array) -> dict[str, str | None]:
    known = time_unix_s[np.isfinite(time_unix_s)]
    return {
        "start": format_utc(known.min()) if known.size else None,
        "end": format_utc(known.max()) if known.size else None,
    }


def _calibrators(plan: Plan[ReadOptions]) -> list[dict[str, Any]]:
    """Those that are up in the first slot, at its middle subband."""
    problem = plan.problem(0, 0)
    used = [row for row, record in enumerate(problem.records) if record is not None]
    row, sky = used[len(used) // 2], problem.sky
    calibrators = []
    for index, name in enumerate(sky.names[: -1 if sky.diffuse else None]):
        power = sky.power[row, sky.owner == index]
        east, north = sky.direction_lm[row, sky.owner == index][power.argmax()]
        calibrators.append(
            {
                "name": name,
                "azimuth_deg": float(np.degrees(np.arctan2(east, north)) % 360),
                "elevation_deg": float(np.degrees(np.arccos(min(np.hypot(east, north), 1)))),
                "frequency_hz": float(problem.frequency_hz[row]),
                "power": float(power.sum()),
                "expected_gain": float(sky.expected_gain[index]),
                "components": len(power),
            }
        )
    return calibrators
