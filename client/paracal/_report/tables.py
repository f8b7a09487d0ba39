"""The report's tables and lists, as plain text. The templates escape it."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from paracal._report.view import (
    ABSENT,
    SEEN_SIGMA,
    SlotView,
    counted,
    degrees,
    is_map,
    measured,
    megahertz,
    percent,
    seen_at,
)
from paracal_common.model.listing import Station
from paracal_common.solution.combined import Combined
from paracal_common.solution.precision import beamforming_efficiency
from paracal_common.solution.whole import Solution


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]


def slot_facts(view: SlotView) -> dict[str, str]:
    slots, at = view.solution.slots, view.at
    if not len(view.solved):
        return {}
    terms, reference = slots.terms[at], slots.reference_antenna[at]
    error = percent(view.typical_error)
    if slots.error_inflation[at] >= 1.05:
        error += f", {slots.error_inflation[at]:.1f} × thermal"
    facts = precision_facts(view.phase_error_deg) | {
        "Median gain error": error,
        "Explained power": percent(slots.explained_power[at]),
        "Gain model": slots.gain_model[at] + (f", {counted(terms, 'term')}" if terms else ""),
        "Reference antenna": view.solution.station.antenna_names[reference] * int(reference >= 0),
        "Reference source": slots.reference_source[at],
        "Converged": f"{'yes' if slots.converged[at] else 'no'}, "
        f"{counted(slots.rounds[at], 'round')}",
    }
    if slots.invalid_entries[at]:
        facts["NaN or infinite entries"] = f"{slots.invalid_entries[at]:,} left out"
    return facts


def combined_facts(view: SlotView, combined: Combined) -> dict[str, str]:
    pol = view.at[1]
    reference = combined.reference_antenna[pol]
    return precision_facts(view.phase_error_deg) | {
        "Time slots used": f"{combined.used[:, pol].sum():,} of {len(combined.used):,}",
        "Independent stretches of time": f"{combined.stretches[pol]}",
        "Reference antenna": view.solution.station.antenna_names[reference] * int(reference >= 0),
    }


def precision_facts(phase_error_deg: float) -> dict[str, str]:
    if not np.isfinite(phase_error_deg):
        return {}
    efficiency = beamforming_efficiency(phase_error_deg)
    return {
        "Typical phase error": degrees(phase_error_deg),
        "Beamforming efficiency": "> 99.9%" if efficiency > 0.999 else f"{efficiency:.1%}",
    }


def subband_faults(view: SlotView) -> dict[str, str]:
    """Return the stretches of the band that were left out, for each cause."""
    faults = view.solution.subband_faults[view.at]
    groups = defaultdict(list)
    for run in np.split(np.arange(len(faults)), np.flatnonzero(faults[1:] != faults[:-1]) + 1):
        if fault := faults[run[0]]:
            groups[fault].append(megahertz(view.solution.frequency_hz[run]).removesuffix(" MHz"))
    return {
        f"{fault} ({np.sum(faults == fault)})": f"{', '.join(spans)} MHz"
        for fault, spans in groups.items()
    }


def antenna_table(view: SlotView) -> Table:
    solution, at, row = view.solution, view.at, view.middle
    phase_deg = np.angle(view.gain[row], deg=True)
    columns = {
        "Amplitude": (view.amplitude[row], view.amplitude_sigma[row]),
        "Phase (°)": (phase_deg, view.phase_sigma_deg[row]),
        "Noise power": (solution.noise_power[at][row], solution.noise_power_sigma[at][row]),
    }
    if view.has_delays:
        columns["Delay (ns)"] = (view.delay_ns, 1e9 * solution.delay_sigma_s[at])
    columns = {title: pair for title, pair in columns.items() if np.isfinite(pair[0]).any()}
    rows = [
        [
            input_name(solution.station, at[1], index),
            *(measured(value[index], sigma[index]) for value, sigma in columns.values()),
        ]
        for index in range(len(phase_deg))
    ]
    return Table(["Input", *columns], rows)


def input_name(station: Station, pol: int, antenna: int) -> str:
    name = f"{station.antenna_names[antenna]} {station.polarisations[pol]}"
    return name if station.rcu is None else f"{name} (RCU {station.rcu[pol, antenna]})"


def source_table(view: SlotView, listed: bool) -> Table:
    sources, at = view.solution.sources, view.at
    reference = view.solution.slots.reference_source[at]
    rows, significance, maps = [], seen_at(sources, at), is_map(sources, at)
    for index in np.flatnonzero(sources.present[at] & (sources.listed == listed)):
        here, point = (*at, index), not maps[index]
        shifts = zip(sources.shift_lm[here], sources.shift_sigma[here], strict=True)
        rows.append(
            [
                sources.name[index],
                "{:z.3f}, {:z.3f}".format(*sources.direction_lm[here]) if point else "whole sky",
                measured(sources.directional_gain[here], sources.directional_gain_sigma[here]),
                *(measured(1e3 * v, 1e3 * s) if point and (v or s) else ABSENT for v, s in shifts),
                _seen(significance[index], sources.name[index] == reference),
            ]
        )
    kind, strength = ("Calibrator", "Gain") if listed else ("Weak source", "Relative power")
    head = [kind, "l, m", strength, "Δl (10⁻³)", "Δm (10⁻³)", "Seen at"]
    filled = [index for index in range(len(head)) if any(row[index] != ABSENT for row in rows)]
    head, *rows = ([row[index] for index in filled] for row in (head, *rows))
    return Table(head, rows)


def _seen(significance: float, is_reference: bool) -> str:
    if significance == np.inf:
        return "reference" if is_reference else "fixed"
    if np.isnan(significance):
        return ABSENT
    return f"{significance:,.0f} σ" if significance >= SEEN_SIGMA else "not seen"


def run_facts(solution: Solution) -> dict[str, str]:
    station = solution.station
    facts = {
        "Solved by": f"paracal {solution.paracal_version}",
        "Solve time": f"{solution.solve_seconds:.2f} s, {counted(solution.rounds, 'round')}",
        "Covariances": f"{solution.data_bytes / 1e6:,.2f} MB",
        "Network traffic": f"{solution.wire_bytes / 1e6:,.2f} MB",
        "Reference frequency": f"{solution.reference_frequency_hz / 1e6:g} MHz",
    }
    if station.site:
        facts["Site"] = "{:.5f}°, {:.5f}°, {:.0f} m".format(*station.site)
    return facts


def option_facts(solution: Solution) -> dict[str, str]:
    def brief(value: Any) -> str:
        # A text file that went with the job is named, not printed.
        return str(value.get("name", value) if isinstance(value, dict) else value)

    return {name: brief(v) for name, v in solution.options.items() if v is not None and v != []}
