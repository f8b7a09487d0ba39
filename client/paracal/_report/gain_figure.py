"""Gains and their errors: against frequency, or against antenna if there are few subbands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from paracal._report.drawing import GREY, embed, label, panels
from paracal._report.view import SlotView, megahertz
from paracal_common.arrays import Array
from paracal_common.medians import median

_FEW_SUBBANDS = 3
_MARKED_SUBBANDS = 32
"""Up to this many subbands, each gets a dot."""


def gain_figure(view: SlotView) -> str:
    draw = _against_antenna if len(view.solved) <= _FEW_SUBBANDS else _against_frequency
    return embed(draw(view))


def _against_antenna(view: SlotView) -> Figure:
    figure, (amplitude, phase) = panels(2, 1, 4, sharex=True)
    antennas = np.arange(view.gain.shape[1])
    for row in view.solved:
        style = {"fmt": "o", "markersize": 2.2, "elinewidth": 0.7}
        name = megahertz(view.solution.frequency_hz[[row]])
        amplitude.errorbar(
            antennas, view.amplitude[row], view.amplitude_sigma[row], label=name, **style
        )
        phase.errorbar(antennas, view.phase_deg[row], view.phase_sigma_deg[row], **style)
    for axes in (amplitude, phase):
        _shade(axes, antennas, view.flagged, "#fbd9d5", "flagged" if axes is amplitude else "")
    _name_gain_axes(view, amplitude, phase)
    phase.set_xlabel("Antenna index")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _against_frequency(view: SlotView) -> Figure:
    figure, (amplitude, phase, bandpass, error) = panels(2, 2, 4.6, sharex=True)
    mhz = view.solution.frequency_hz / 1e6
    marker = "o" if len(view.solved) <= _MARKED_SUBBANDS else ""
    chosen = _examples(view)
    for axes, values, sigma, wrap in (
        (amplitude, view.amplitude, view.amplitude_sigma, np.inf),
        (phase, view.phase_deg, view.phase_sigma_deg, 180),
    ):
        _all_antennas(axes, mhz, values, wrap)
        for antenna, role in chosen.items():
            x, y, band = _broken(wrap, mhz, values[:, antenna], sigma[:, antenna])
            name = f"{label(view.solution.station.antenna_names[antenna])} ({role})"
            (line,) = axes.plot(x, y, marker=marker, label=name if axes is amplitude else "")
            axes.fill_between(x, y - band, y + band, color=line.get_color(), alpha=0.3, lw=0)
    _name_gain_axes(view, amplitude, phase)
    decibels = 20 * np.log10(view.bandpass[:, 0] / view.bandpass[view.fitted].max())
    bandpass.plot(mhz, decibels, color="black", marker=marker)
    _scale_to_data(bandpass, decibels[view.fitted], margin=0.5)
    bandpass.set(title="Common bandpass (dB)", xlabel="Frequency (MHz)")
    shares = 100 * np.where(view.error > 0, view.error, np.nan)
    if np.isfinite(shares).any():
        error.plot(mhz, median(shares, axis=1), color="black", marker=marker)
        least, most = np.fmin.reduce(shares, axis=1), np.fmax.reduce(shares, axis=1)
        error.fill_between(mhz, least, most, color=GREY, alpha=0.3, lw=0)
        error.set(yscale="log", ylim=(np.nanmin(least) / 1.3, np.nanmax(most) * 1.3))
        error.yaxis.set_major_formatter("{x:g}")
        _label_minor_ticks(error)
    error.set(title="Gain error (%): median and range", xlabel="Frequency (MHz)")
    interpolated = view.solution.interpolated[view.at]
    unsolved = np.isnan(view.bandpass[:, 0])
    for axes in (bandpass, error):
        _shade(axes, mhz, interpolated & ~unsolved, "#fdecc0", "interpolated" * (axes is error))
        _shade(axes, mhz, unsolved, "#fbd9d5", "no solution" * (axes is error))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _label_minor_ticks(axes: Axes) -> None:
    """Give a log axis of under two decades enough plain numbers."""
    low, high = axes.get_ylim()
    digits = "123456789" if high < 4 * low else "25" if high < 100 * low else ""
    axes.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in digits else "")


def _examples(view: SlotView) -> dict[int, str]:
    """Pick the antennas to show with error bands: a typical one, and the least certain."""
    errors = view.antenna_error.copy()
    errors[view.solution.slots.reference_antenna[view.at]] = np.nan
    ranked = np.argsort(errors)[: np.isfinite(errors).sum()]
    if not len(ranked):
        return {}
    return {int(ranked[(len(ranked) - 1) // 2]): "typical error", int(ranked[-1]): "largest error"}


def _all_antennas(axes: Axes, mhz: Array, values: Array, wrap: float) -> None:
    lines = [np.column_stack(_broken(wrap, mhz, column)) for column in values.T]
    opacity = float(np.clip(25 / len(lines), 0.2, 0.7))
    axes.add_collection(LineCollection(lines, color=GREY, lw=0.5, alpha=opacity, rasterized=True))
    axes.autoscale_view()


def _broken(wrap: float, mhz: Array, values: Array, *more: Array) -> list[Array]:
    """Lift the pen where a phase wraps."""
    jumps = np.flatnonzero(abs(np.diff(values)) > wrap) + 1
    return [np.insert(array, jumps, np.nan) for array in (mhz, values, *more)]


def _name_gain_axes(view: SlotView, amplitude: Axes, phase: Axes) -> None:
    amplitude.set_title("Amplitude over the station's median")
    phase.set_title("Phase (°), delay taken out" if view.has_delays else "Phase (°)")
    _scale_to_data(amplitude, view.amplitude[view.fitted], margin=0.03)
    amplitude.set_ylim(bottom=max(amplitude.get_ylim()[0], 0))
    low, high = phase.get_ylim()
    if high - low > 270:
        phase.set(ylim=(-185, 185), yticks=range(-180, 181, 90))


def _scale_to_data(axes: Axes, values: Array, margin: float) -> None:
    """Keep huge error bars, and a model that runs away where it had no data, from the scale."""
    low, high = np.nanmin(values), np.nanmax(values)
    margin += 0.08 * (high - low)
    axes.set_ylim(low - margin, high + margin)


def _shade(axes: Axes, x: Array, chosen: Array, colour: str, name: str) -> None:
    if chosen.any():
        step = float(np.median(np.diff(x)))
        spans = [(centre - step / 2, step) for centre in x[chosen]]
        axes.broken_barh(
            spans,
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=colour,
            lw=0.15,
            zorder=0,
            label=name,
        )
