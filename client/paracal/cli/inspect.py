"""`paracal inspect`."""

import json
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from paracal._inspection import inspect_inputs
from paracal.cli._flags import with_options
from paracal.cli._terminal import counted
from paracal_common.read_options import ReadOptions
from paracal_common.system.printable import printable

_INPUTS_SHOWN = 8


@with_options(ReadOptions)
def command(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files, or glob patterns.")
    ],
    options: ReadOptions,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say what the inputs hold and which calibrators are up, without solving."""
    found = inspect_inputs(inputs, options)
    if as_json:
        print(json.dumps(found, allow_nan=False))
        return
    encoding = sys.stdout.encoding or "utf-8"
    for heading, text in _lines(found):
        line = f"{heading:<13}{printable(text)}"
        print(line.encode(encoding, "backslashreplace").decode(encoding))


def _lines(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for index, entry in enumerate(found["inputs"][:_INPUTS_SHOWN]):
        yield (
            "" if index else "Inputs",
            f"{entry['name']}: {entry['format']}, {counted(entry['subbands'], 'subband')} x "
            f"{counted(entry['times'], 'time')}, {entry['n_samples']:.0f} samples each",
        )
    if rest := found["inputs"][_INPUTS_SHOWN:]:
        yield "", f"and {len(rest)} more"
    mode = found["rcu_mode"] and f"mode {found['rcu_mode']}"
    if station := ", ".join(filter(None, (found["station"], found["antenna_set"], mode))):
        yield "Station", station
    if found["site"]:
        yield "Site", "{:.5f}, {:.5f}, {:.0f} m".format(*found["site"].values())
    yield (
        "Antennas",
        f"{found['antennas']}, up to {found['longest_baseline_m']:.1f} m apart; polarisations "
        + ", ".join(found["polarisations"]),
    )
    if flagged := found["flagged_antennas"]:
        yield "Flagged", ", ".join(found["antenna_names"][antenna] for antenna in flagged)
    frequency = found["frequency_hz"]
    band = _between(f"{frequency[0] / 1e6:.3f}", f"{frequency[-1] / 1e6:.3f}")
    yield "Subbands", f"{len(frequency)}, at {band} MHz; in use: {found['subbands_used']}"
    times = f", at {_between(found['start'], found['end'])}" if found["start"] else ""
    yield "Time slots", f"{found['time_slots']}{times}"
    yield from _calibrator_lines(found["sky"], found["calibrators"])
    yield from (("Warning", text) for text in found["warnings"])
    yield from (("Problem", text) for text in found["problems"])


def _calibrator_lines(sky: str, calibrators: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    if not calibrators:
        return
    yield "Calibrators", f"{sky}; first slot, {calibrators[0]['frequency_hz'] / 1e6:.3f} MHz"
    width = max(len(calibrator["name"]) for calibrator in calibrators)
    power = "power" if sky == "listed" else "flux (Jy)"
    yield "", f"{'':<{width}}  azimuth  elevation  {power:>10}  response"
    for c in calibrators:
        yield (
            "",
            f"{c['name']:<{width}}  {c['azimuth_deg']:7.1f}  {c['elevation_deg']:9.1f}  "
            f"{c['power']:10.5g}  {c['expected_gain']:8.3f}",
        )


def _between(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"
