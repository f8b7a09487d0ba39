"""Whether a solution can be trusted, and if not, what the operator can do about it."""

from collections import Counter

import numpy as np

from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SECTOR_MARGIN
from paracal_center.fit.unknowns import apparent_power
from paracal_center.gain_models.delay_search import alias_period_s
from paracal_center.results.estimates import Estimates
from paracal_center.stages.calibrator_check import ALIGNED, Sightings, phase_alignment
from paracal_center.stages.settle import Settled
from paracal_center.stages.starts import Start
from paracal_common.model.noise import is_only_noise

_LEAST_EXPLAINED_LISTED = 0.5
_LEAST_EXPLAINED = 0.1
_BRIGHT_SHARE = 0.25
_TELLING_BEAMS = 0.1
_MOST_NAMED = 3
_MOST_ERROR = 0.6
_MOST_MISFIT = 0.1


def _signal_reasons(session: Session, estimate: Estimate) -> list[str]:
    if not session.has_signal(estimate):
        return [
            "No calibrator stands out from the noise: the gains explain no more than they would "
            "of pure noise. Check that the antennas were on, or integrate for longer."
        ]
    least = _LEAST_EXPLAINED_LISTED if session.band.policy.complete else _LEAST_EXPLAINED
    if estimate.explained < least and not is_only_noise(estimate.inflation):
        return [
            f"The calibrators explain only {estimate.explained:.0%} of the correlated power. Check "
            "the antenna positions, frequencies and sky, and look for interference."
        ]
    return []


def _sky_reasons(
    session: Session, estimate: Estimate, seen: Sightings, estimates: Estimates, start: Start
) -> list[str]:
    band, sources = session.used_band, estimate.sources
    aligned = phase_alignment(estimates.gains.gain[band.rows]) > ALIGNED
    sky, names = band.problem.sky, band.problem.sky.names
    advice = (
        "Check its direction and power, or widen --sector."
        if band.policy.complete
        else "Check the station, antenna set, frequency and time, and look for interference."
    )
    reference = names[sources.reference]
    flaring = bool(sky.variable[sources.reference])
    # Gains that are nearly in phase show, by themselves, that the fit has the right source.
    reasons = [
        f"{names[index]} should be seen, but appears at only {share:.0%} of its expected power "
        f"beside the brightest calibrator. {advice}"
        for index, share in list(seen.missing.items())[:_MOST_NAMED]
        if not (flaring and aligned)
    ]
    witnessed = seen.confirming or seen.missing or aligned
    alone = len(names) == 1 or (flaring and not seen.contradicted)
    lost = start.seen.firmly and not (
        band.policy.complete or flaring or seen.confirming or seen.missing
    )
    if lost or not (band.policy.complete or alone or witnessed):
        reasons.append(
            f"Nothing shows that the source taken for {reference} really is {reference}: no other "
            "calibrator appears. Look for interference, or observe when two are high."
        )
    power = apparent_power(band, sources)
    if not (seen.firmly or aligned) and np.any(power[len(names) :] > power[: len(names)].max()):
        east, north = estimates.sources.direction_lm[power.argmax()]
        reasons.append(
            f"An unlisted source near (l, m) = ({east:.2f}, {north:.2f}) outshines every "
            "calibrator. Add it to the sky, or leave out the interference."
        )
    if band.sector > 0 and not flaring:
        reach = np.abs(estimates.sources.shift_lm).max(axis=1)
        # Diffuse emission displaces a calibrator by a small part of the beam.
        beams = reach / np.median(band.beam_as_shift)
        telling = band.policy.complete | ((power > _BRIGHT_SHARE) & (beams > _TELLING_BEAMS))
        remedy = "Widen" if band.policy.complete else "Check the frequency and the time, or widen"
        reasons += [
            f"{names[index]} is shifted past the edge of its sector. {remedy} --sector."
            for index in seen.confirming
            if reach[index] >= SECTOR_MARGIN * band.sector
            and telling[index]
            and not sky.variable[index]
        ]
    return reasons


def find_reasons(
    session: Session,
    settled: Settled,
    seen: Sightings,
    estimates: Estimates,
    start: Start,
    mirrored: bool,
) -> list[str]:
    """Why the solution should not be trusted; empty if it can be."""
    options, estimate = session.band.options, settled.fit.estimate
    reasons = []
    if mirrored:
        change = "without" if options.conjugate else "with"
        reasons.append(
            f"The data fit clearly better with the other phase sign. Run again {change} "
            "--conjugate."
        )
    no_signal = _signal_reasons(session, estimate)
    reasons += no_signal + _sky_reasons(session, estimate, seen, estimates, start)
    gains = estimates.gains
    error = float(np.nanmedian(np.sqrt(gains.variance) / np.maximum(np.abs(gains.gain), 1e-300)))
    if not error < _MOST_ERROR and not no_signal:
        reasons.append(
            f"A typical gain is uncertain by {error:.0%}. Integrate for longer, or use more "
            "subbands with fewer terms."
        )
    misfit = float(np.sqrt(np.median(settled.model_errors.unmodelled)))
    if misfit > _MOST_MISFIT and options.gain_model != "auto":
        reasons.append(
            f"The gains stray from the {estimate.model.name} model by {misfit:.0%}. Try "
            "--gain-model auto, without --terms."
        )
    offered = ~session.band.problem.flagged_antennas
    lost = np.sum(session.flags.antennas & offered)
    if lost > offered.sum() / 2:
        reasons.append(f"{lost} of {offered.sum()} antennas are faulty. Check the station.")
    if not settled.fit.converged and not no_signal:
        reasons.append(
            f"The fit did not converge in {options.max_iterations} iterations. Raise "
            "--max-iterations, or loosen --tolerance."
        )
    return reasons


def find_notes(session: Session, estimate: Estimate, seen: Sightings) -> list[str]:
    band, model = session.band, estimate.model
    options, sky = band.options, band.problem.sky
    notes = []
    if options.gain_model == "auto" or (model.terms and options.terms != model.terms):
        terms = f" with {model.terms} term{'s' * (model.terms > 1)}" if model.terms else ""
        notes.append(f"Chose the {model.name} gain model{terms}.")
    if model.delays is not None:
        period = alias_period_s(band.basis.phase_per_delay[session.used])
        if period is not None:
            notes.append(
                f"Delays are ambiguous: these subbands cannot tell apart delays that differ by "
                f"{period * 1e9:.0f} ns."
            )
    for reason, count in Counter(filter(None, session.flags.row_reasons)).items():
        notes.append(f"Left out {count} subband{'s' * (count > 1)}: {reason}.")
    if not seen.confirming and not seen.missing:
        notes.append(
            f"No second calibrator is bright enough to confirm the fit on "
            f"{sky.names[estimate.sources.reference]}; it rests on the given positions and time."
        )
    weak = len(estimate.sources.parameters) - len(sky.names)
    if weak and weak >= band.max_weak_sources:
        notes.append(f"Stopped at the cap of {weak} weak sources (--max-weak-sources).")
    return notes
