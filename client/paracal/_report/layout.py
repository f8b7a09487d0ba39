"""Maps of the station. The page draws them itself, so that pointing at an antenna names it."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from paracal._report.view import SlotView, measured, megahertz, percent
from paracal_common.arrays import Array

_SIDE = 250
"""Of the square that the antennas fill, in the map's units."""


class Dot(NamedTuple):
    x: float
    y: float
    colour: str | None
    """None if the antenna is flagged."""
    reference: bool
    tip: str


class StationMap(NamedTuple):
    title: str
    dots: list[Dot]
    radius: float
    width_m: float
    ramp: list[str]
    low: str
    high: str


def station_maps(view: SlotView) -> list[StationMap]:
    """Map the delays, or the phases in mid-band if there are none, and the gain errors."""
    errors = 100 * view.antenna_error
    texts = [percent(error) for error in view.antenna_error]
    # A few hopeless antennas must not take up the whole colour scale.
    top = np.fmin(np.fmax.reduce(errors, initial=0), 300 * view.typical_error)
    error_map = _map(view, "Gain error (%)", errors, texts, "viridis", 0, top)
    if view.has_delays:
        sigma = 1e9 * view.solution.delay_sigma_s[view.at]
        texts = [f"{measured(*pair)} ns" for pair in zip(view.delay_ns, sigma, strict=True)]
        span = _about_median(view.delay_ns)
        return [_map(view, "Delay (ns)", view.delay_ns, texts, "RdBu_r", *span), error_map]
    phase, sigma = view.phase_deg[view.middle], view.phase_sigma_deg[view.middle]
    texts = [f"{measured(*pair)}°" for pair in zip(phase, sigma, strict=True)]
    title = f"Phase (°) at {megahertz(view.solution.frequency_hz[[view.middle]])}"
    low, high = _about_median(phase)
    scale = ("RdBu_r", low, high) if high - low < 180 else ("twilight", -180, 180)
    return [_map(view, title, phase, texts, *scale), error_map]


def _about_median(values: Array) -> tuple[float, float]:
    """Centre a scale on the station's median, so that an odd reference antenna stands out too."""
    centre = np.nanmedian(values)
    reach = np.nanmax(abs(values - centre)) or 1
    return float(centre - reach), float(centre + reach)


def _map(
    view: SlotView, title: str, values: Array, texts: list[str], ramp: str, low: float, high: float
) -> StationMap:
    solution, colours = view.solution, colormaps[ramp]
    east_north = solution.station.antenna_enu_m[:, :2]
    width_m = float(np.ptp(east_north, axis=0).max()) or 1.0
    centre = (east_north.min(axis=0) + east_north.max(axis=0)) / 2
    points = (east_north - centre) * [1, -1] * _SIDE / width_m
    spacing = np.sort(np.linalg.norm(points[:, None] - points, axis=-1), axis=1)[:, 1:2]
    shades = colours((values - low) / ((high - low) or 1))
    dots = []
    for index, name in enumerate(solution.station.antenna_names):
        flagged, fault = view.flagged[index], solution.antenna_faults[view.at][index]
        colour = to_hex(shades[index]) if np.isfinite(values[index]) else "#ffffff"
        words = ("" if flagged else texts[index], fault)
        dots.append(
            Dot(
                x=round(points[index, 0], 1),
                y=round(points[index, 1], 1),
                colour=None if flagged else colour,
                reference=index == solution.slots.reference_antenna[view.at],
                tip=f"{name}: {'; '.join(filter(None, words)) or 'flagged'}",
            )
        )
    radius = round(float(np.clip(0.45 * np.median(spacing), 3, 7)), 1)
    stops = [to_hex(colour) for colour in colours(np.linspace(0, 1, 13))]
    beyond = "≥ " if (values > high + 1e-6 * abs(high)).any() else ""
    return StationMap(title, dots, radius, width_m, stops, f"{low:z.3g}", f"{beyond}{high:z.3g}")
