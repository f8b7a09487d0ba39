"""The sky as a witness: it must confirm a solution, and no rival may fit better."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.own_gains import gather_own_gains, phase_agreement
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import apparent_power, expected_sources
from paracal_center.stages.real_starts import RealStart, best_real_start
from paracal_center.verdict import rivals
from paracal_center.verdict.findings import BRIGHTER, CLOCK, FITS, RIVALS, Findings, noted, poor
from paracal_center.verdict.phase_sign import MIRROR, Reading, check_sign, nearly_in_phase
from paracal_center.verdict.rivals import SIDEREAL_RAD_PER_S, Offset
from paracal_common.arrays import Array
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import ratio
from paracal_common.solution.slot_result import SlotResult

# On sound data from real stations, the sky model's errors and the ionosphere mimic a clock that is
# up to 80 s off, and a frequency that is up to 1% off. Rivals count from just past that.
_LEAST_CLOCK_S = 90.0
_LEAST_SCALE = 0.011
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
    if (witness := session.band.problem.witness) is not None:
        with session.under_sky(witness) as other:
            true_start = best_real_start(other, thorough=start.confirmation.share < _NEARLY_ALL)
            if true_start.confirmation.confirmed:
                true_gain = _gains(other, true_start)
                findings = _test_rivals(other, true_start, true_gain)
                return findings if findings.reasons else findings + _compare(other, gain, true_gain)
    return _test_rivals(session, start, gain)


def _gains(session: Session, start: RealStart) -> Array:
    own = gather_own_gains(session, start.fit.measured)
    result: Array = (own.gain * (own.weight > 0))[session.used]
    return result


def _test_rivals(session: Session, start: RealStart, gain: Array) -> Findings:
    confirmed, estimate = start.confirmation.confirmed, start.fit.estimate
    site, in_phase = session.band.problem.sky.site, phase_agreement(gain)
    assert site is not None
    turn = rivals.turn_about_pole(site.latitude_deg)
    clock = scale = turned = Offset()
    checkable = _checkable(session, start)
    if confirmed and checkable:
        estimate, clock = rivals.best_offset(session, estimate, turn)
        estimate, scale = rivals.best_offset(session, estimate, rivals.scale_of_baselines)
        if clock.advantage > 0:  # A wrong clock also turns the sky, but about another axis.
            _, turned = rivals.best_offset(session, estimate, rivals.turn_about_zenith)
    mirror = best_real_start(session, MIRROR, thorough=checkable and not confirmed)
    sign = check_sign(
        session,
        # A fit that has lost the sky is no match for one that has found it, whatever its score.
        Reading(
            start.fit.estimate.score if confirmed or not mirror.confirmation.confirmed else np.inf,
            confirmed,
            in_phase,
        ),
        Reading(
            mirror.fit.estimate.score,
            mirror.confirmation.confirmed,
            phase_agreement(_gains(session, mirror)),
        ),
    )
    if sign.reasons:
        return sign
    if not checkable:
        return _unchecked(session, start)
    if not confirmed:
        if not start.confirmation.decisive and nearly_in_phase(in_phase, session.n_antennas):
            return noted(
                "The sky is too faint to confirm the fit, but the gains are nearly in phase."
            )
        clock = rivals.far_clock(session, turn)
        scale = Offset() if clock.advantage else rivals.far_scale(session)
    named = _name_rival(session.band.problem, clock, scale, session.used_band.frequency_hz)
    if named.reasons and turned.advantage > max(clock.advantage, scale.advantage):
        way = "anticlockwise" if turned.size > 0 else "clockwise"
        return poor(
            f"{FITS} better with the antennas turned {abs(np.degrees(turned.size)):.1f}° {way} "
            "about their centre. Check which north the positions use, and the clock."
        )
    if named.reasons or confirmed:
        return named
    return poor(
        f"The sky does not confirm the fit: it explains {start.confirmation.share:.0%} of what the "
        "brightest source leaves. Check the site, the station or antenna table, the time and the "
        "frequency, and look for interference."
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


def _unchecked(session: Session, start: RealStart) -> Findings:
    estimate = start.fit.estimate
    name = session.band.problem.sky.names[estimate.sources.reference]
    if estimate.explained < _LEAST_EXPLAINED and estimate.sky_errors_dominate:
        return poor(
            f"{name} explains only {estimate.explained:.0%} of the correlated power. Check the "
            "antenna positions, frequencies and sky, and look for interference."
        )
    return noted(
        f"No second calibrator is bright enough to confirm the fit on {name}; it rests on the "
        "given positions and time."
    )


def _name_rival(problem: Problem, clock: Offset, scale: Offset, frequency_hz: Array) -> Findings:
    """A wrong frequency can make another time fit a little better, so only the best is named."""
    seconds = -clock.size / SIDEREAL_RAD_PER_S
    late = clock.advantage > 0 and clock.likely / SIDEREAL_RAD_PER_S > _LEAST_CLOCK_S
    detuned = scale.advantage > 0 and scale.likely > _LEAST_SCALE
    if detuned and not (late and clock.advantage > scale.advantage):
        return poor(_frequency_reason(problem, scale.size, float(np.median(frequency_hz))))
    if late:
        minutes = abs(seconds) / 60
        amount = f"{minutes:.0f} minutes" if minutes >= 2 else f"{abs(seconds):.0f} seconds"
        amount = "at least " * clock.or_more + amount
        return poor(
            f"{CLOCK} {amount} {'late' if seconds > 0 else 'early'}: the sky fits better "
            f"at a time that much {'before' if seconds > 0 else 'after'} the stamp. Check the "
            "station's clock, the file's name and the site's longitude."
        )
    # On each axis, a turn about the pole moves a typical source by half of the angle, and a scale
    # by a third of itself.
    return Findings(displacement=max(clock.likely / 2, scale.likely / 3))


def _frequency_reason(problem: Problem, share: float, frequency_hz: float) -> str:
    shift = f"{abs(share):.1%} {'higher' if share > 0 else 'lower'}"
    if problem.subband_spacing_hz is None or problem.subband_number is None:
        return f"{FITS} better at a frequency {shift}. Check it, and the positions."
    stated = int(problem.subband_number[np.abs(problem.frequency_hz - frequency_hz).argmin()])
    better = stated + round(share * frequency_hz / problem.subband_spacing_hz)
    return (
        f"{FITS} subband {better} better than {stated}, at a frequency {shift}. Check the "
        "subband, the receiver mode and the sampling clock."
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
