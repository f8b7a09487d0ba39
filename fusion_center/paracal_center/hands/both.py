"""The stage that follows the solves of a time slot's polarisations."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from paracal_center.fit.band import make_band, spread
from paracal_center.fit.progress import Progress
from paracal_center.fit.session import Session
from paracal_center.hands.dipoles import diagnose_leakage
from paracal_center.hands.xy_phase import fit_xy_phase
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import ratio, unit_vectors
from paracal_common.options import Options
from paracal_common.sky.elements import Element, response
from paracal_common.solution.slot_result import SlotResult
from paracal_common.steps.messages import CrossHandsRequest
from paracal_common.steps.parts import stack, total
from paracal_common.steps.protocol import Agent

# This many rows give the X-Y phase far better than the sky model allows, and fewer show a dipole.
_ROWS = 24
_DIAGNOSED_ROWS = 4
_GOLDEN = (np.sqrt(5) - 1) / 2


def examine_cross_hands(
    problems: list[Problem],
    holders: Sequence[Agent | None],
    options: Options,
    results: list[SlotResult],
    *,
    solve_id: str,
    on_round: Callable[[str, int], None],
) -> list[SlotResult]:
    """X and Y again, with faulty dipoles named, and with the X-Y phase in Y's result."""
    flagged = problems[0].flagged_antennas | problems[1].flagged_antennas
    problem = replace(problems[0], flagged_antennas=flagged).without_flagged_antennas()
    solved = [~(result.flag.all(axis=1) | result.interpolated) for result in results]
    rows = _unevenly(
        np.flatnonzero(solved[0] & solved[1] & [holder is not None for holder in holders])
    )
    if not len(rows) or problems[0].sky.names != problems[1].sky.names:
        return results
    gain = np.stack([result.gain[rows][:, ~flagged] for result in results], axis=1)
    power = _powers(problems, results, options)[rows]
    diagnosed = np.isin(rows, spread(rows, _DIAGNOSED_ROWS, to_the_ends=False))
    progress = Progress(on_round)
    progress.stage = "cross-hands"
    with Session(
        make_band(problem, options, rows, np.zeros(len(rows))), holders, solve_id, progress
    ) as session:
        replies = session.ask_each(
            [
                CrossHandsRequest(gain[own].astype(np.complex64), power[own], diagnosed[own])
                for own in session.shares
            ]
        )
        overlap = session.in_order(stack([reply.overlap for reply in replies]))
    leakage = np.zeros((2, 2, len(flagged)))
    leakage[..., ~flagged] = total([reply.leakage for reply in replies])
    first, second = diagnose_leakage(results, problems, leakage)
    phase, sigma = fit_xy_phase(problem.frequency_hz[rows], overlap, problem.frequency_hz)
    # The phase lies between the two reference inputs, so it shares their errors. Each has half
    # the variance of a typical gain's phase, which is half that of the gain.
    relative = [median((x.gain_sigma / np.abs(x.gain)) ** 2, axis=1) for x in results]
    sigma = np.sqrt(sigma**2 + (relative[0] + relative[1]).ravel() / 4)
    unsolved = first.flag.all(axis=1) | second.flag.all(axis=1)
    phase[unsolved] = sigma[unsolved] = np.nan
    rounds = second.rounds + progress.rounds
    return [first, replace(second, xy_phase_rad=phase, xy_phase_sigma_rad=sigma, rounds=rounds)]


def _unevenly(rows: Array) -> Array:
    """Evenly spaced rows could not tell a long delay from a short one."""
    if len(rows) <= _ROWS:
        return rows
    places = (np.arange(_ROWS) + np.arange(_ROWS) ** 2 * _GOLDEN % 1) / _ROWS
    return np.unique(rows[(places * len(rows)).astype(int)])


def _powers(problems: list[Problem], results: list[SlotResult], options: Options) -> Array:
    """(row, 3, component): the calibrators' powers in XX, YY and XY."""
    sky, frequency_hz = problems[0].sky, problems[0].frequency_hz
    relative = np.where(frequency_hz > 0, frequency_hz / problems[0].reference_frequency_hz, 1)[
        :, None
    ]
    parallel = [
        problem.sky.power
        * result.sources.directional_gain[sky.owner]
        * relative
        ** (result.sources.spectral_slope[sky.owner] + (options.directional_exponent or 0))
        for problem, result in zip(problems, results, strict=True)
    ]
    coherence = np.zeros(sky.power.shape)
    witness = problems[0].witness
    if diffuse := sky.diffuse or (witness and witness.diffuse):
        element, toward = (
            Element(diffuse.element, diffuse.dipole_azimuth_deg),
            unit_vectors(sky.direction_lm),
        )
        xx, yy, xy = (
            response(element, hands, toward, relative * problems[0].reference_frequency_hz)
            for hands in ((0, 0), (1, 1), (0, 1))
        )
        coherence = ratio(xy, np.sqrt(np.maximum(xx * yy, 0)))
    if sky.diffuse is not None:
        coherence[:, sky.owner == sky.diffuse.source] = 1  # Its template holds the beam.
    return np.stack([*parallel, coherence * np.sqrt(np.abs(parallel[0] * parallel[1]))], axis=1)
