"""A comparison as plain data, which `--json` prints, and as sentences."""

from collections import defaultdict
from typing import Any

import numpy as np

from paracal._compare.alignment import spread
from paracal._compare.comparison import Comparison, Gap
from paracal._compare.moves import Move
from paracal._compare.table import Input, Table
from paracal._report.view import counted, megahertz, percent
from paracal_common.arrays import Array
from paracal_common.text import index_ranges

FORMAT_VERSION = 1
_DB_A_NEPER = 20 / np.log(10)
_MOST_NAMED = 16
"""In one sentence. The lists hold them all."""
_MOVES = {
    "half turn": "turned by 180°, as when the polarity is reversed",
    "delay": "the delay changed",
    "phase": "the phase moved beyond the errors",
}
_KINDS = {"solution": "solution", "caltable": "CalTable", "h5parm": "H5parm"}


def summarise(found: Comparison, max_loss: float) -> dict[str, Any]:
    pair, reasons = found.pair, _reasons(found, max_loss)
    compared = np.isfinite(found.plain)
    hands = np.array([each.polarisation for each in pair.inputs])
    stated = np.hypot(pair.old_error, pair.new_error)[compared]
    offset = found.pointing_offset_rad
    return {
        "format": "paracal-comparison",
        "format_version": FORMAT_VERSION,
        "verdict": "changed" if reasons else "unchanged",
        "reasons": reasons,
        "warnings": found.warnings,
        "old": _table(found.old),
        "new": _table(found.new),
        "n_inputs": int(compared.any(axis=0).sum()),
        "n_subbands": len(pair.frequency_hz),
        "band_hz": pair.frequency_hz[[0, -1]].tolist(),
        "spread_deg": _spread_deg(found.plain),
        "spread_by_polarisation_deg": {
            str(hand): _spread_deg(found.plain[:, hands == hand]) for hand in np.unique(hands)
        },
        "spread_without_gradient_deg": None if offset is None else _spread_deg(found.flat),
        "spread_from_errors_deg": float(np.degrees(np.median(stated))) if stated.any() else None,
        "amplitude_spread_db": _DB_A_NEPER * spread(np.log(abs(found.plain))),
        "pointing_offset_deg": None if offset is None else float(np.degrees(offset)),
        "efficiency_loss": found.efficiency_loss,
        "efficiency_loss_from_errors": found.loss_from_errors,
        "slipped": [_move(move) for move in found.moves if move.samples],
        "moved": [_move(move) for move in found.moves if not move.samples],
        "new_faults": [_gap(gap) | {"fault": _fault(gap)} for gap in found.new_faults],
        "recovered": [_gap(gap) for gap in found.recovered],
        "unsolved": [_input(each) for each in found.unsolved],
    }


def _spread_deg(ratio: Array) -> float | None:
    return float(np.degrees(spread(np.angle(ratio)))) if np.isfinite(ratio).any() else None


def _table(table: Table) -> dict[str, Any]:
    return {
        "name": table.name,
        "kind": table.kind,
        "station": table.station or None,
        "has_errors": table.error is not None,
        "poor": table.poor,
    }


def _input(each: Input) -> dict[str, Any]:
    return {
        "input": each.label,
        "antenna": each.antenna,
        "polarisation": each.polarisation if each.antenna is not None else None,
        "rcu": each.rcu,
    }


def _gap(gap: Gap) -> dict[str, Any]:
    return _input(gap.input) | {"band_hz": gap.band_hz and list(gap.band_hz)}


def _fault(gap: Gap) -> str:
    return gap.input.fault or "no solution"


def _move(move: Move) -> dict[str, Any]:
    return _input(move.input) | {
        "kind": move.kind,
        "samples": move.samples,
        "delay_ns": move.delay_s and 1e9 * move.delay_s,
        "phase_deg": float(np.degrees(move.phase_rad)),
        "amplitude_db": float(_DB_A_NEPER * move.log_amplitude),
        "errors": move.errors,
        "band_hz": list(move.band_hz),
    }


def _reasons(found: Comparison, max_loss: float) -> list[str]:
    """Return the changes that matter, with the inputs that share one named together."""
    groups: dict[str, list[Input]] = defaultdict(list)
    for move in found.moves:
        groups[_in_words(move)].append(move.input)
    for gap in found.new_faults:
        where = f" at {megahertz(np.array(gap.band_hz))}" if gap.band_hz else ""
        groups[f"new fault{where} ({_fault(gap).rstrip('.')})"].append(gap.input)
    reasons = [
        f"{table.name} is poor, so this comparison should not be trusted."
        for table in (found.old, found.new)
        if table.poor
    ]
    reasons += [f"{_named(inputs)}: {words}." for words, inputs in groups.items()]
    if found.efficiency_loss - found.loss_from_errors > max_loss:
        reasons.append(
            f"Keeping the old table loses {percent(found.efficiency_loss)} of the beamforming "
            "efficiency."
        )
    return reasons


def _in_words(move: Move) -> str:
    if move.samples:
        step = (
            f"{counted(abs(move.samples), 'sample')} {'later' if move.samples > 0 else 'earlier'}"
        )
        return f"slipped, {step}" + (" by the phase alone" if move.delay_s is None else "")
    if move.kind == "amplitude":
        return f"{'stronger' if move.log_amplitude > 0 else 'weaker'}, beyond the errors"
    return _MOVES[move.kind]


def _named(inputs: list[Input]) -> str:
    rcus = [each.rcu for each in inputs if each.rcu is not None]
    if len(rcus) > 1:
        return f"RCUs {index_ranges(sorted(rcus), most=_MOST_NAMED)}"
    more = f" and {len(inputs) - _MOST_NAMED} more" if len(inputs) > _MOST_NAMED else ""
    return ", ".join(each.label for each in inputs[:_MOST_NAMED]) + more


def facts(summary: dict[str, Any]) -> dict[str, str]:
    """The figures of a summary, as the terminal and the page give them."""
    spread_text = f"{summary['spread_deg']:.1f}° in phase, {summary['amplitude_spread_db']:.2f} dB"
    if summary["spread_from_errors_deg"] is not None:
        spread_text += f"; the stated errors give {summary['spread_from_errors_deg']:.1f}°"
    lines = {
        key: f"{summary[key]['name']} ({_KINDS[summary[key]['kind']]})" for key in ("old", "new")
    }
    lines["compared"] = (
        f"{counted(summary['n_inputs'], 'input')}, {counted(summary['n_subbands'], 'subband')}, "
        f"{megahertz(np.array(summary['band_hz']))}"
    )
    lines["spread"] = spread_text
    if summary["pointing_offset_deg"] is not None:
        lines["gradient"] = (
            f"moves the beam by {summary['pointing_offset_deg']:.2f}°; without it the spread is "
            f"{summary['spread_without_gradient_deg']:.1f}°"
        )
    lines["efficiency"] = f"{summary['efficiency_loss']:.1%} lost by keeping the old table"
    for key in ("recovered", "unsolved"):
        if entries := summary[key]:
            inputs = [Input(x["antenna"], x["polarisation"], x["rcu"]) for x in entries]
            lines[key] = _named(inputs)
    return lines


def move_rows(summary: dict[str, Any]) -> list[list[str]]:
    """A table of the inputs that slipped or moved, with its head; empty if none did."""
    rows = [
        [
            move["input"],
            move["kind"],
            f"{move['phase_deg']:+z.0f}°",
            f"{move['amplitude_db']:+z.1f} dB",
            "" if move["delay_ns"] is None else f"{move['delay_ns']:+z.2f} ns",
            f"{move['errors']:.0f}",
            megahertz(np.array(move["band_hz"])),
        ]
        for move in (*summary["slipped"], *summary["moved"])
    ]
    return rows and [["input", "kind", "phase", "amplitude", "delay", "errors", "where"], *rows]
