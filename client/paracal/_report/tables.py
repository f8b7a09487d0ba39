"""The report's tables and lists, as plain text. The templates escape it."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from paracal._report.view import ABSENT, SlotView, counted, measured, megahertz, percent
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
    if np.isfinite(view.typical_error):
        error += f" ({np.degrees(view.typical_error / np.sqrt(2)):.2g}° in phase)"
    if slots.error_inflation[at] >= 1.05:
        error += f", {slots.error_inflation[at]:.1f} × thermal"
    facts = {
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


def antenna_faults(view: SlotView) -> dict[str, str]:
    """Return the flagged antennas for each cause."""
    groups = defaultdict(list)
    for index in np.flatnonzero(view.flagged).tolist():
        fault = view.solution.antenna_faults[view.at][index] or "no solution"
        groups[fault].append(_antenna_name(view, index))
    return {fault: ", ".join(names) for fault, names in groups.items()}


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
    rows = [
        [_antenna_name(view, index), *(measured(v[index], s[index]) for v, s in columns.values())]
        for index in range(len(phase_deg))
    ]
    return Table(["Antenna", *columns], rows)


def _antenna_name(view: SlotView, index: int) -> str:
    station = view.solution.station
    name = station.antenna_names[index]
    return name if station.rcu is None else f"{name} (RCU {station.rcu[view.at[1], index]})"


def source_table(view: SlotView, listed: bool) -> Table:
    sources, at = view.solution.sources, view.at
    rows = []
    for index in np.flatnonzero(sources.present[at] & (sources.listed == listed)):
        here = (*at, index)
        shifts = zip(sources.shift_lm[here], sources.shift_sigma[here], strict=True)
        significance = sources.significance[here]
        rows.append(
            [
                sources.name[index],
                "{:z.3f}, {:z.3f}".format(*sources.direction_lm[here]),
                measured(sources.directional_gain[here], sources.directional_gain_sigma[here]),
                *(measured(1e3 * v, 1e3 * s) if v or s else ABSENT for v, s in shifts),
                f"{significance:z,.0f} σ" if np.isfinite(significance) else ABSENT,
            ]
        )
    kind, strength = ("Calibrator", "Gain") if listed else ("Weak source", "Relative power")
    head = [kind, "l, m", strength, "Δl (10⁻³)", "Δm (10⁻³)", "Seen at"]
    filled = [index for index in range(len(head)) if any(row[index] != ABSENT for row in rows)]
    head, *rows = ([row[index] for index in filled] for row in (head, *rows))
    return Table(head, rows)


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
