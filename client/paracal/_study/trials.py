"""Monte-Carlo trials: one random sky, solved in several ways and scored against its truth."""

import os
import signal
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context, parent_process
from typing import Any

import numpy as np

import paracal
from paracal._study.fit_afterwards import fit_polynomials
from paracal.bounds import bound
from paracal.simulation import Errors, Truth, measure_errors, simulate
from paracal.simulation.errors import align_phase
from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution
from paracal_common.system.cores import available_cores

Settings = Mapping[str, Any]

MULTI_BOUND = "multi-wavelength bound"
MONO_BOUND = "mono-wavelength bound"
MONO = "each subband alone"
FITTED_AFTERWARDS = "each alone, fitted afterwards"
"""Scored with every `MONO` solve."""


@dataclass(frozen=True)
class Trial:
    scenario: Settings
    methods: Mapping[str, Settings]
    """The options of each way of solving it, by name."""


@dataclass(frozen=True)
class Score:
    """RMS errors of one solve, or their bounds. Flagged values are left out."""

    rmse: dict[str, float]
    gain_by_subband: Array
    over_sigma: dict[str, float] | None = None
    """RMS of each error divided by its stated sigma."""
    flagged: float = 0.0
    """Share of the gains."""
    good: bool = True
    terms: int = 0
    """Of a polynomial model; zero for any other."""
    weak_sources: int = 0


Scores = dict[str, Score]


def run_trials(trials: Sequence[Trial], workers: int | None = None) -> list[Scores]:
    """Spread the trials over processes. The scores do not depend on how many there are."""
    from rich.console import Console
    from rich.progress import track

    workers = workers or available_cores()
    with ProcessPoolExecutor(workers, get_context("spawn"), _follow_parent) as pool:
        scores = pool.map(run_trial, trials)
        try:
            return list(track(scores, "Solving", len(trials), console=Console(stderr=True)))
        finally:
            pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it: an orphaned worker would wait for ever."""
    parent = parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_trial(trial: Trial) -> Scores:
    observation, truth = simulate(**trial.scenario)
    bounds = bound(truth)
    scores = {
        MULTI_BOUND: _summarise(bounds.multi_wavelength),
        MONO_BOUND: _summarise(bounds.mono_wavelength),
    }
    for name, options in trial.methods.items():
        try:
            solution = paracal.calibrate(observation, threads=1, **options)
        except Exception as fault:
            fault.add_note(f"In the trial of {trial.scenario}, solved with {options}.")
            raise
        scores[name] = _score(solution, truth)
        if name == MONO:
            fitted = fit_polynomials(solution.gain[0, 0], truth.frequency_hz, truth.terms)
            error = np.abs(align_phase(fitted, truth.gain) - truth.gain)
            scores[FITTED_AFTERWARDS] = _summarise(
                replace(measure_errors(solution, truth), gain=error)
            )
    return scores


def _score(solution: Solution, truth: Truth) -> Score:
    errors = measure_errors(solution, truth)
    sources, others = solution.sources, slice(1, truth.n_calibrators)
    stated = Errors(
        gain=solution.gain_sigma,
        shift=sources.shift_sigma[..., others, :],
        directional_gain=sources.directional_gain_sigma[..., others],
        noise_power=solution.noise_power_sigma / truth.noise_power,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = {kind: error / vars(stated)[kind] for kind, error in vars(errors).items()}
    polynomial = solution.slots.gain_model[0, 0] == "polynomial"
    return replace(
        _summarise(errors),
        over_sigma={kind: float(_present_rms(ratio)) for kind, ratio in ratios.items()},
        flagged=float(solution.flag.mean()),
        good=solution.verdict == "good",
        terms=int(solution.slots.terms[0, 0]) if polynomial else 0,
        weak_sources=int(np.sum(sources.present[0, 0] & ~sources.listed)),
    )


def _summarise(errors: Errors) -> Score:
    return Score(
        rmse={kind: float(_present_rms(error)) for kind, error in vars(errors).items()},
        gain_by_subband=_present_rms(errors.gain.reshape(errors.gain.shape[-2:]), axis=1),
    )


def _present_rms(values: Array, axis: int | None = None) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(np.nansum(values**2, axis) / np.sum(~np.isnan(values), axis)))


def pool_skies(method: str, values: Iterable[Any]) -> Array:
    """The RMS over skies; for the mono-wavelength bound, the median.

    That bound has no limit where a weak source passes over a calibrator in one subband.
    """
    stacked = np.array(list(values))
    if method == MONO_BOUND:
        return np.asarray(np.median(stacked, axis=0))
    return _present_rms(stacked, axis=0)


def rmse(skies: Sequence[Scores], method: str, kind: str = "gain") -> float:
    return float(pool_skies(method, (sky[method].rmse[kind] for sky in skies)))


def over_bound(skies: Sequence[Scores], method: str, kind: str = "gain") -> float:
    return rmse(skies, method, kind) / rmse(skies, MULTI_BOUND, kind)


def over_sigma(skies: Sequence[Scores], method: str, kind: str) -> float:
    return float(pool_skies(method, ((sky[method].over_sigma or {})[kind] for sky in skies)))
