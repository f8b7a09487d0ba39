"""The study's three figures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from paracal._study.convergence import Convergence
from paracal._study.experiments import Experiments, gain_by_wavelength
from paracal._study.trials import FITTED_AFTERWARDS, MONO_BOUND, MULTI_BOUND, rmse
from paracal._tables import PARAMETER_LABELS
from paracal.simulation.draw import draw_truth
from paracal.simulation.scenario import Scenario
from paracal.simulation.truth import SPEED_OF_LIGHT
from paracal_common.arrays import Array

_MARKERS = "osD^v<>x+"
_BOUND_STYLES: dict[str, dict[str, Any]] = {
    MULTI_BOUND: {"color": "black"},
    MONO_BOUND: {"color": "grey", "linestyle": "--"},
}


def _draw(axes: Axes, x: Array, y: Array, label: str, index: int) -> None:
    style = {"color": f"C{index}", "marker": _MARKERS[index], "fillstyle": "none", "linewidth": 1}
    axes.plot(x, y, label=label, markersize=4, **_BOUND_STYLES.get(label, style))
    axes.grid(alpha=0.3)


def convergence_figure(traces: Convergence) -> Figure:
    figure = Figure((11, 6.5), layout="constrained")
    panels = [
        (traces.local_gain, "Local gain solve, in ADMM round t", "local iteration"),
        (traces.primal, "Primal residual", "ADMM round"),
        (traces.dual, "Dual residual", "ADMM round"),
        (traces.thresholding, "Source step, in outer iteration i", "iteration"),
        (traces.outer, "Outer loop", "outer iteration"),
    ]
    for number, (curves, title, x_label) in enumerate(panels, 1):
        axes = figure.add_subplot(2, 3, number, title=title, xlabel=x_label, yscale="log")
        for index, (label, curve) in enumerate(curves.items()):
            _draw(axes, 1 + np.arange(len(curve)), curve, label, index)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(fontsize="small")
    return figure


def wavelength_figure(results: Experiments) -> Figure:
    figure = Figure((9, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="wavelength (m)", ylabel="gain RMSE", title="N = $2^{14}$")
    wavelength_m = SPEED_OF_LIGHT / draw_truth(Scenario()).frequency_hz
    skies = results.by_wavelength
    for index, method in enumerate(skies[0]):
        _draw(axes, wavelength_m, gain_by_wavelength(skies, method), method, index)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right center")
    return figure


def samples_figure(results: Experiments) -> Figure:
    figure = Figure((9, 7.5), layout="constrained")
    n_samples = 2.0 ** np.array(list(results.by_samples))
    by_samples = list(results.by_samples.values())
    for number, (kind, label) in enumerate(PARAMETER_LABELS.items(), 1):
        axes = figure.add_subplot(
            2, 2, number, title=label, xlabel="N", ylabel="RMSE", yscale="log"
        )
        axes.set_xscale("log", base=2)
        for index, method in enumerate(by_samples[0][0]):
            if kind == "gain" or method not in (FITTED_AFTERWARDS, MONO_BOUND):
                errors = np.array([rmse(skies, method, kind) for skies in by_samples])
                _draw(axes, n_samples, errors, method, index)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
