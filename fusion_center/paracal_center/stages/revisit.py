"""A slot that is too weak to solve alone, measured from gains that other slots have given.

With its partners' gains known, each antenna's gain is linear in the data. One step from them is
therefore noisy but unbiased, however faint the sky, and many such steps can be averaged.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from paracal_center.fit.band import make_band
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.own_gains import OwnGains, gather_own_gains
from paracal_center.fit.progress import Progress
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SourceStep
from paracal_center.fit.thresholding import search_sectors
from paracal_center.fit.unknowns import (
    Freedom,
    apparent_power,
    choose_unknowns,
    expected_sources,
    shiftable,
)
from paracal_center.flagging.baseline_cut import baseline_cut
from paracal_center.flagging.before_fit import screen
from paracal_center.gain_models.kinds import PerSubband
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Basis, Consensus
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import GAIN, ratio
from paracal_common.options import Options
from paracal_common.steps.messages import StartGainsRequest
from paracal_common.steps.protocol import Agent

# A slot fits its own sources if the sky as a whole stands this many errors above its noise.
_OWN_SOURCES_SIGMA = 15.0
_SOURCE_STEPS = 2


@bundle
class Revisit:
    """Arrays are (subband, antenna) over the whole problem, NaN where there is no value."""

    gain: Array
    sigma: Array
    start: Array
    energy: float = 0.0
    """The χ² that the start and the listed sky predict."""
    overlap: float = 0.0
    """How much of that the data hold."""
    confirmation: float = float("nan")
    """Where weak slots were solved together, the share that they show of the sky beside its
    brightest source."""
    rounds: int = 0


def revisit_slot(
    problem: Problem,
    holders: Sequence[Agent | None],
    options: Options,
    start: Array,
    *,
    brightest_only: bool,
    solve_id: str,
    on_round: Callable[[str, int], None],
) -> Revisit:
    """As `solve_slot`, but one step from the (subband, antenna) gains `start`."""
    gain, sigma = np.full(start.shape, np.nan, np.complex64), np.full(start.shape, np.nan, "f4")
    revisit = Revisit(gain, sigma, gain.copy())
    held = [None not in pair for pair in zip(problem.records, holders, strict=True)]
    rows = np.flatnonzero(np.array(held) & np.isfinite(start).any(axis=1))
    if not len(rows):
        return revisit
    chosen = problem.without_flagged_antennas()
    at = np.ix_(rows, np.flatnonzero(~problem.flagged_antennas))
    min_baseline_m, stranded = baseline_cut(chosen, options, rows)
    band = make_band(chosen, options, rows, min_baseline_m)
    with Session(band, holders, solve_id, Progress(on_round)) as session:
        flags = screen(session.opened, stranded).with_samples(np.isnan(start[at]))
        if flags.rows.all():
            return revisit
        session.set_flags(flags)
        session.progress.stage = "weak slot"
        known = np.nan_to_num(start[at])
        estimate = _start(session, known, brightest_only)
        own = gather_own_gains(session, estimate)
        energy, overlap = _energies(session, own, known)
        strong = np.linalg.norm(own.rows.significance[session.used]) > _OWN_SOURCES_SIGMA
        if strong and not brightest_only:
            own = gather_own_gains(session, _own_sources(session, estimate))
        present = (own.weight > 0) & ~flags.samples & session.used[:, None]
        found, weight = _one_step(own, known)
        gain[at] = np.where(present, found, np.nan)
        sigma[at] = np.where(present, ratio(1.0, weight) ** 0.5, np.nan)
        revisit.start[at] = np.where(present, known, np.nan)
        return replace(
            revisit,
            energy=energy,
            overlap=overlap,
            rounds=session.progress.rounds,
        )


def _start(session: Session, gain: Array, brightest_only: bool) -> Estimate:
    """Put the agents at these gains, as a model with one term for each row, and hold them there."""
    sources = expected_sources(session.band)
    if brightest_only:
        power = apparent_power(session.used_band, sources)
        sources.parameters[np.arange(len(power)) != power.argmax(), GAIN] = 0
    estimate, size = Estimate(sources, PerSubband()), np.abs(gain).max(axis=1).astype(float)
    requests = [
        StartGainsRequest(
            consensus=Consensus(ratio(gain[rows], size[rows, None]).astype(gain.dtype)),
            basis=Basis(np.eye(len(rows), dtype=np.float32), np.zeros(len(rows))),
            bandpass=size[rows],
            free_bandpass=False,
            cold_iterations=0,
        )
        for rows in session.shares
    ]
    session.ask_each(requests, at=estimate)
    return estimate


def _one_step(own: OwnGains, start: Array) -> tuple[Array, Array]:
    """The gains and their weights, in proportion to the sky's strength in each row.

    Agents correct only half of a row's common scale, which on pure noise would give back half of
    the start. That half is taken out here.
    """
    gain, weight = own.gain * own.scale[:, None], ratio(own.weight, own.scale[:, None] ** 2)
    return gain + (_half_way(own, start)[:, None] - 1) * start, weight


def _half_way(own: OwnGains, start: Array) -> Array:
    """(row,): the common scale of the own gains over the start's."""
    overlap = np.vecdot(own.weight * start, own.gain).real * own.scale
    return ratio(overlap, np.vecdot(own.weight * start, start).real)


def _energies(session: Session, own: OwnGains, start: Array) -> tuple[float, float]:
    """Rows are weighted by their data alone, so that different skies can be compared."""
    rows, band = own.rows, session.band
    overlap = rows.model * (2 * _half_way(own, start) - 1)
    data = rows.residual + 2 * overlap - rows.model
    weight = session.used * band.problem.n_samples[band.rows] * ratio(rows.thermal, data)
    return float(weight @ rows.model), float(weight @ overlap)


def _own_sources(session: Session, estimate: Estimate) -> Estimate:
    band = session.used_band
    if band.policy.exact and band.wide_sector:
        others = set(np.flatnonzero(shiftable(band, estimate.sources))) - {
            estimate.sources.reference
        }
        estimate = search_sectors(session, estimate, sorted(map(int, others)), band.sector)
    freedom = Freedom(shifts=band.policy.exact, beam=False)
    sources = SourceStep(session, choose_unknowns(band, estimate.sources, freedom))
    for _ in range(_SOURCE_STEPS):
        estimate = sources.step(estimate)[0].reweighted()
    return estimate
