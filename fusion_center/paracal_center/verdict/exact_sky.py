"""Checks of a fit on an exact sky, which must explain the data and show all its calibrators."""

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SECTOR_MARGIN
from paracal_center.fit.unknowns import apparent_power
from paracal_center.stages.calibrator_check import sightings
from paracal_center.stages.paper_starts import Start, best_paper_start
from paracal_center.verdict.findings import Findings, explains_too_little, poor, unconfirmed
from paracal_center.verdict.phase_sign import MIRROR, Reading, check_sign, nearly_in_phase
from paracal_common.model.noise import is_only_noise
from paracal_common.model.signal_model import DIRECTION, SHIFT

# The paper's weak sources hold a few per cent of the power. Half is another sky altogether.
_LEAST_EXPLAINED = 0.5
_MOST_NAMED = 3


def check_exact_sign(session: Session, start: Start) -> Findings:
    in_phase = nearly_in_phase(start.in_phase, session.n_antennas)
    if start.confirmed and (in_phase or start.estimate.consensus is not None):
        return Findings()
    mirror = best_paper_start(session, MIRROR)
    return check_sign(
        session,
        Reading(start.deviance, start.confirmed, start.in_phase),
        Reading(mirror.deviance, not (in_phase or mirror.seen.missing), mirror.in_phase),
    )


def check_exact_sky(session: Session, fit: Fit, start: Start) -> Findings:
    band, estimate, findings = session.used_band, fit.estimate, Findings()
    names, parameters = band.problem.sky.names, estimate.sources.parameters
    seen, more_than_noise = sightings(band, fit), not is_only_noise(estimate.inflation)
    if session.has_signal(estimate) and more_than_noise and estimate.explained < _LEAST_EXPLAINED:
        findings += explains_too_little("The calibrators explain", estimate.explained)
    for index, share in list(seen.missing.items())[:_MOST_NAMED]:
        findings += poor(
            f"{names[index]} should be seen, but appears at only {share:.0%} of its expected power "
            "beside the brightest calibrator. Check its direction and power, or widen --sector."
        )
    for index in seen.confirming:
        if 0 < SECTOR_MARGIN * band.sector <= np.abs(parameters[index, SHIFT]).max():
            findings += poor(
                f"{names[index]} is shifted past the edge of its sector. Widen --sector."
            )
    if seen.confirming:
        return findings
    power = apparent_power(band, estimate.sources)
    if power.argmax() >= len(names) and not nearly_in_phase(start.in_phase, session.n_antennas):
        east, north = parameters[power.argmax(), DIRECTION]
        findings += poor(
            f"An unlisted source near (l, m) = ({east:.2f}, {north:.2f}) outshines every "
            "calibrator. Add it to the sky, or leave out the interference."
        )
    return findings if seen.missing else findings + unconfirmed(names[estimate.sources.reference])
