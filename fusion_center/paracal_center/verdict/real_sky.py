"""The sky as a witness: it must confirm a solution, and no rival may fit better."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.estimate import Estimate
from paracal_center.fit.own_gains import gather_own_gains, phase_agreement
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import apparent_power, expected_sources
from paracal_center.stages.real_starts import RealStart, best_real_start
from paracal_center.verdict.findings import (
    BRIGHTER,
    RIVALS,
    Findings,
    explains_too_little,
    noted,
    poor,
    unconfirmed,
)
from paracal_center.verdict.phase_sign import MIRROR, Reading, check_sign, nearly_in_phase
from paracal_center.verdict.rivals import far_rivals, near_rivals
from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio
from paracal_common.solution.slot_result import SlotResult

# Another sound sky model gives gains within this of each other, in RMS phase.
_MOST_DISAGREEMENT_RAD = np.radians(15)
# A sky that explains this share of the rest of the data leaves no room for a brighter source.
_NEARLY_ALL = 0.9
# A model can be checked if its other sources should explain this share of what the brightest
# leaves.
_CHECKABLE_SHARE = 0.5
# A source that cannot be checked must at least explain this share of the correlated power.
_LEAST_EXPLAINED = 0.1
# A brightest source is named if it appears this bright beside the very brightest.
_NAMED_SHARE = 0.3
# Gains of this many standard errors agree with the truth far better than this mean cosine.
_CLEAR_SIGMA = 2.0
_SAME_SOLUTION = 0.7


def share_rivals(results: list[SlotResult]) -> list[SlotResult]:
    """A set-up that one polarisation shows to be wrong is wrong for the other."""
    named = [x for result in results for x in result.reasons if x.startswith(RIVALS)]
    return [
        replace(result, verdict="poor", reasons=(named[0],))
        if named and result.verdict == "good"
        else result
        for result in results
    ]


def check_real_sky(session: Session) -> Findings:
    """`session` holds the rows to check on, and is left at no fit in particular."""
    start = best_real_start(session)
    gain = _gains(session, start)
    findings = Findings(examined=(session.used_band.rows, gain))
    if (witness := session.band.problem.witness) is not None:
        with session.under_sky(witness) as other:
            true_start = best_real_start(other, thorough=start.confirmation.share < _NEARLY_ALL)
            if true_start.confirmation.confirmed:
                true_gain = _gains(other, true_start)
                findings += _test_rivals(other, true_start, true_gain)
                return findings if findings.reasons else findings + _compare(other, gain, true_gain)
    return findings + _test_rivals(session, start, gain)


def check_same_solution(session: Session, findings: Findings, gain: Array) -> Findings:
    """The sky judged a solve of its own, which vouches only for gains that agree with it."""
    if findings.reasons or findings.examined is None:
        return Findings()
    rows, judged = findings.examined
    final = np.nan_to_num(gain[rows]) * np.isin(rows, session.used_band.rows)[:, None]
    turn = judged * ratio(final, np.abs(final)).conj()
    clear = np.count_nonzero(np.abs(turn) > _CLEAR_SIGMA) > np.count_nonzero(turn) / 2
    if clear and np.abs(turn.sum(axis=1)).sum() < _SAME_SOLUTION * np.abs(turn).sum():
        return poor("Two starts lock onto different sources. Look for interference.")
    return Findings()


def _gains(session: Session, start: RealStart) -> Array:
    own = gather_own_gains(session, start.fit.measured)
    return np.asarray(own.gain * np.sqrt(own.weight))[session.used]


def _test_rivals(session: Session, start: RealStart, gain: Array) -> Findings:
    confirmed, checkable = start.confirmation.confirmed, _checkable(session, start)
    near = near_rivals(session, start) if confirmed and checkable else Findings()
    mirror = best_real_start(session, MIRROR, thorough=checkable and not confirmed)
    found, in_phase = mirror.confirmation.confirmed, phase_agreement(gain)
    # A fit that has lost the sky is no match for one that has found it, whatever its score.
    stated = Reading(np.inf if found > confirmed else start.fit.estimate.score, confirmed, in_phase)
    mirrored = Reading(mirror.fit.estimate.score, found, phase_agreement(_gains(session, mirror)))
    if (sign := check_sign(session, stated, mirrored)).reasons:
        return sign
    sane = nearly_in_phase(in_phase, session.n_antennas)
    if not checkable:
        return _unchecked(session, start.fit.estimate, sane)
    if confirmed:
        return near
    if not start.confirmation.decisive and sane:
        return noted("The sky is too faint to confirm the fit, but the gains are nearly in phase.")
    if (far := far_rivals(session)).reasons:
        return far
    return poor(
        f"The sky does not confirm the fit: it explains {start.confirmation.share:.0%} of what the "
        f"brightest source leaves, and should explain {start.confirmation.least_share:.0%}. Check "
        "the site, the station or antenna table, the time and the frequency, and for interference."
    )


def _checkable(session: Session, start: RealStart) -> bool:
    """Whether the model predicts enough beside its brightest source to be held to it."""
    band = session.used_band
    if band.nominal.diffuse is not None:
        return True
    power = np.sort(apparent_power(band, expected_sources(band)))
    misfit, left = start.fit.estimate.misfit, start.confirmation
    predicted = np.sum((power[:-1] / power[-1]) ** 2) * (misfit.data - misfit.residual)
    return bool(
        predicted / misfit.thermal
        > _CHECKABLE_SHARE * max(left.explained + left.unexplained, left.by_chance)
    )


def _unchecked(session: Session, estimate: Estimate, in_phase: bool) -> Findings:
    """Gains fit any one source, so something else must say that it is the model's."""
    sky = session.band.problem.sky
    name = sky.names[estimate.sources.reference]
    if estimate.explained < _LEAST_EXPLAINED and estimate.sky_errors_dominate:
        return explains_too_little(f"{name} explains", estimate.explained)
    if sky.tracked or session.band.options.sky or in_phase:
        return unconfirmed(name)
    return poor(
        f"Nothing confirms that the source in view is {name}. Give --pointing for whole tiles, or "
        "--hba-elements if one element of each was on; else check the time and the positions."
    )


def _compare(witness: Session, gain: Array, true_gain: Array) -> Findings:
    """The gains under the sky in use, against those under the catalogue and the map."""
    turn = gain * true_gain.conj()
    turn = ratio(turn, np.abs(turn))
    apart = np.angle(turn * turn.sum(axis=1, keepdims=True).conj())[turn != 0]
    disagreement = float(np.sqrt(np.mean(apart**2)))
    if disagreement < _MOST_DISAGREEMENT_RAD:
        return Findings(disagreement_rad=disagreement)
    band = witness.used_band
    power = apparent_power(band, expected_sources(band))
    names = [
        band.problem.sky.names[index]
        for index in np.argsort(-power)
        if power[index] > _NAMED_SHARE * power.max()
    ]
    return poor(
        f"{BRIGHTER} than the sky model holds, or it misplaces them. The built-in sky "
        f"({', '.join(names)}) fits the data, with gains {np.degrees(disagreement):.0f}° away. Add "
        "those sources, or leave out --sky and --sky-map."
    )
