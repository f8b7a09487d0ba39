"""The paper's five convergence plots.

A whole calibration reaches its last fit already near the answer, so its recorded residuals show
little. Here the same steps start from equal gains and run nested, as they do in the paper.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from paracal._study.experiments import CENTRAL, VARIANTS
from paracal._study.trials import Settings
from paracal.simulation import Simulation, simulate
from paracal_agent.folders import OwnFiles
from paracal_agent.local import LocalAgent
from paracal_agent.resources import Resources
from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.band import make_band
from paracal_center.fit.convergence import Tolerance
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import GainStep, start_gains
from paracal_center.fit.progress import Progress
from paracal_center.fit.session import Session
from paracal_center.fit.thresholding import search_sectors
from paracal_center.fit.unknowns import FREE
from paracal_center.gain_models.kinds import Bandpass
from paracal_center.planning.plan import make_plan
from paracal_common.arrays import Array
from paracal_common.model.gain_model import Consensus
from paracal_common.model.signal_model import GAIN, N_PARAMETERS, SHIFT, Sources
from paracal_common.options import Options

_LOCAL_ITERATIONS = 15
_ADMM_ROUNDS = 30
_OUTER_ITERATIONS = 15
_SHOWN = range(1, 6)

Curves = dict[str, Array]
"""A residual at iterations 1, 2, ..., by label."""


@dataclass(frozen=True)
class Convergence:
    local_gain: Curves
    """For each of the first ADMM rounds."""
    primal: Curves
    dual: Curves
    """For each variant."""
    thresholding: Curves
    """For each of the first outer iterations."""
    outer: Curves
    """For each kind of parameter, and their sum."""


def trace_convergence(seed: int) -> Convergence:
    simulation = simulate(seed=seed)
    admm = {name: _gains_alone(simulation, options) for name, options in VARIANTS.items()}
    whole = _whole_algorithm(simulation, VARIANTS[CENTRAL])
    local, steps = admm[CENTRAL]["local_gain"], whole["thresholding"]
    return Convergence(
        local_gain={f"t = {t}": local[local[:, 1] == t, 3] for t in _SHOWN},
        primal={name: history["primal"][:, 3] for name, history in admm.items()},
        dual={name: history["dual"][:, 3] for name, history in admm.items()},
        thresholding={f"i = {i}": steps[steps[:, 0] == i, 3] for i in _SHOWN if i in steps[:, 0]},
        outer={name: whole[name][:, 3] for name in ("gain", "sources", "noise", "parameters")},
    )


def _gains_alone(simulation: Simulation, settings: Settings) -> dict[str, Array]:
    """Algorithm 1.2, given the true calibrators."""
    truth = simulation.truth
    parameters = np.zeros((truth.n_calibrators, N_PARAMETERS))
    parameters[:, GAIN] = truth.directional_gain[: truth.n_calibrators]
    parameters[:, SHIFT] = truth.shift_lm[: truth.n_calibrators]
    options = Options(**settings, local_iterations=_LOCAL_ITERATIONS)
    with _from_equal_gains(simulation, options, Sources(parameters, 0)) as (
        session,
        estimate,
    ):
        gains = GainStep(session)
        for admm_round in range(1, _ADMM_ROUNDS + 1):
            estimate, _ = gains.round(estimate, admm_round)
        return session.progress.residuals()


def _whole_algorithm(simulation: Simulation, settings: Settings) -> dict[str, Array]:
    """Algorithm 1, from a search for the other calibrators beside the reference."""
    parameters = np.zeros((simulation.truth.n_calibrators, N_PARAMETERS))
    parameters[0, GAIN] = 1
    with _from_equal_gains(simulation, Options(**settings), Sources(parameters, 0)) as (
        session,
        estimate,
    ):
        estimate = search_sectors(session, estimate, range(1, len(parameters)), session.band.sector)
        calibrate(session, estimate, FREE, Tolerance(_OUTER_ITERATIONS, relative=1e-7, nested=True))
        return session.progress.residuals()


@contextmanager
def _from_equal_gains(
    simulation: Simulation, options: Options, sources: Sources
) -> Iterator[tuple[Session, Estimate]]:
    _, n_subbands, n_antennas = simulation.truth.gain.shape
    held = {"simulation": simulation.observation}
    with closing(LocalAgent("study", OwnFiles(), Resources(1), held)) as agent:
        plan = make_plan(agent.list_subbands(list(held), options), options)
        uncut = np.zeros(n_subbands)
        band = make_band(plan.problem(0, 0), plan.options, np.arange(n_subbands), uncut)
        with Session(band, [agent] * n_subbands, "study", Progress()) as session:
            assert options.terms is not None
            coefficients = np.zeros((options.terms, n_antennas), complex)
            coefficients[0] = 1
            estimate = Estimate(sources, Bandpass(options.terms), Consensus(coefficients))
            start_gains(session, estimate)
            yield session, estimate
