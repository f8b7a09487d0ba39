"""Revise what is left out, and choose the gain model to go on with."""

from dataclasses import replace
from functools import partial

import numpy as np

from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.band import has_many_rows
from paracal_center.fit.convergence import ROUGH, final_tolerance
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.flags import LEAST_ANTENNAS, Flags
from paracal_center.fit.gain_step import start_gains
from paracal_center.fit.own_gains import OwnGains, gather_own_gains
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Freedom
from paracal_center.flagging import after_fit
from paracal_center.flagging.audit import audit_antennas, flag_spoilt_rows
from paracal_center.flagging.before_fit import quiet_antennas
from paracal_center.flagging.misplaced import flag_misplaced
from paracal_center.gain_models.choice import Choice, Chooser
from paracal_center.gain_models.kinds import PerSubband
from paracal_center.gain_models.least_squares import SmoothFit
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.noise import is_only_noise, sky_error_share
from paracal_common.steps.messages import SubbandFit

# If this share of the residual is due to the gain model, the noise estimate is spoilt.
_GAIN_SHARE = 0.15
# Fewer new flags than this share of the samples cannot have swayed the choice of a model.
_SWAYING_SHARE = 1e-3


@bundle
class ModelErrors:
    """What the residuals say beyond the noise."""

    widening: float = 1.0
    """A factor on the variance of everything that is averaged over rows."""
    unmodelled: Array | float = 0.0
    """(antenna,): squared relative misfit of the gain model."""


@bundle
class Revision:
    estimate: Estimate
    model_errors: ModelErrors
    rows: SubbandFit
    changed: bool
    """Whether the fit has to adjust so much that another revision is due."""


def revise(
    session: Session,
    estimate: Estimate,
    freedom: Freedom,
    *,
    sky_complete: bool,
    free_gains: bool = False,
    provisional: bool = False,
) -> Revision:
    """Put new flags in force, and restart the agents under the gain model that the data call for.

    The sky model is complete once weak sources have been looked for, or if it leaves only noise.
    A smooth model that is `provisional` may have terms to spare, and counts as a change.
    """
    session.progress.stage = "gain model"
    band, before, earlier = session.band, estimate.model, session.flags
    estimate, own = _unbiased_own_gains(session, estimate, freedom)
    noise_share = estimate.noise_share if estimate.exact else 1.0

    flags = after_fit.flag_rows(earlier, own, smooth=bool(estimate.model.terms))
    flags = earlier if flags.rows.all() else flags
    own = own.without(flags.rows[:, None])
    sky_complete |= is_only_noise(float(np.median(own.rows.inflation[~flags.rows])))
    choice, stiffest = Choice(None), None
    # On few rows the choice is cheap, and spare terms would be ill determined.
    provisional &= has_many_rows(session.n_rows) and not (estimate.exact or before.terms)
    new_chooser = partial(Chooser, band=band, noise_share=noise_share, provisional=provisional)
    if not free_gains:
        chooser, rows = new_chooser(own), flags.rows
        if chooser.stiffest is not None:
            flags = flag_spoilt_rows(flags, own, chooser.stiffest)
        if np.any(flags.rows != rows):
            own = own.without(flags.rows[:, None])
            chooser = new_chooser(own)
        choice, stiffest = chooser.choice, chooser.stiffest
    # Where the sky is frozen, the rows that it was fitted on have shown these already.
    if sky_complete and freedom.powers and own.weight.any():
        flags = _flag_wrong_places(session, flags, estimate, own)
    healthy = own.without(flags.antennas)
    flags = _flag_antennas(session, flags, healthy, choice, stiffest, noise_share, sky_complete)
    swayed = np.any(flags.antennas != earlier.antennas) or np.any(flags.void != earlier.void)
    swayed |= np.count_nonzero(own.weight * flags.samples) > _SWAYING_SHARE * own.weight.size
    own = own.without(flags.samples)
    if swayed and not free_gains:
        choice = new_chooser(own).choice
    session.set_flags(flags)

    estimate, fit = _adopt(session, estimate, own, choice.fit), choice.fit
    changed = bool(not sky_complete or swayed or np.any(flags.rows != earlier.rows))
    unmodelled = after_fit.unmodelled_variance(own, fit) if own.weight.any() else 0.0
    if fit is None:
        return Revision(
            estimate, ModelErrors(1.0, unmodelled), own.rows, changed or bool(before.terms)
        )
    richer = fit.model.terms > before.terms or (fit.model.delays and not before.delays)
    widening = max(choice.widening, _rows_sharing_errors(session, own, fit.model.terms))
    changed |= bool(richer and not estimate.exact)
    return Revision(estimate, ModelErrors(widening, unmodelled), own.rows, changed)


def _flag_wrong_places(session: Session, flags: Flags, estimate: Estimate, own: OwnGains) -> Flags:
    """Those whose true place is found go first, since they spoil the others' residuals."""
    revised = flag_misplaced(flags, session, estimate, own)
    if np.array_equal(revised.antennas, flags.antennas):
        revised = after_fit.flag_foreign_antennas(flags, own)
    return revised if np.sum(~revised.antennas) >= LEAST_ANTENNAS else flags


def _flag_antennas(
    session: Session,
    flags: Flags,
    own: OwnGains,
    choice: Choice,
    stiffest: SmoothFit | None,
    noise_share: float,
    sky_complete: bool,
) -> Flags:
    fit = choice.fit
    if not own.weight.any():
        return flags
    revised = after_fit.flag_deaf_antennas(flags, own, fit, noise_share, sky_complete)
    if sky_complete:
        quiet = quiet_antennas(session.opened, flags)
        revised = after_fit.flag_degraded_antennas(revised, own, quiet)
        if choice.nearest is not None:  # The faults may be why it was too rough to be chosen.
            revised = audit_antennas(revised, own, choice.nearest, session.band)
        if stiffest is not None and stiffest is not choice.nearest:
            uncut = own.without((revised.void != flags.void).any(axis=0))
            revised = audit_antennas(revised, uncut, stiffest, session.band)
        # An antenna that the audit has just cut is judged once the model has been fitted anew.
        cut = (revised.void != flags.void).any(axis=0)
        revised = after_fit.flag_misfits(revised, own.without(cut), fit, noise_share)
    return revised if np.sum(~revised.antennas) >= LEAST_ANTENNAS else flags


def _adopt(session: Session, estimate: Estimate, own: OwnGains, fit: SmoothFit | None) -> Estimate:
    """Carry on from a smooth model's gains, or without one from each row's own."""
    if fit is None:
        free = replace(estimate, model=PerSubband(), consensus=None, row_weight=None)
        if estimate.model.terms:
            start_gains(session, free)
        return free
    weight, frequency_hz = own.weight.sum(axis=1, dtype=float), session.band.frequency_hz
    bandpass, known = np.abs(fit.common) * own.scale, weight > 0
    bandpass[~known] = np.interp(frequency_hz[~known], frequency_hz[known], bandpass[known])
    estimate = replace(estimate, model=fit.model, consensus=fit.consensus, row_weight=weight)
    start_gains(session, estimate, bandpass=bandpass)
    return estimate


def _unbiased_own_gains(
    session: Session, estimate: Estimate, freedom: Freedom
) -> tuple[Estimate, OwnGains]:
    """A wrong smooth model raises the noise estimate, and so masks its own misfit.

    Where that may have happened, the fit is first done again with free gains.
    """
    own = gather_own_gains(session, estimate)
    estimate, used = replace(estimate, misfit=own.misfit), session.used
    by_chance = session.n_antennas * own.rows.self_noise[used].sum()
    share = 2 * (own.distance - by_chance) / own.misfit.thermal
    raised = not is_only_noise(own.rows.inflation[used].max())
    if not (estimate.exact or (estimate.model.terms and share > _GAIN_SHARE and raised)):
        return estimate, own
    free = replace(estimate, model=PerSubband(), consensus=None, row_weight=None)
    if estimate.model.terms:
        start_gains(session, free, cold=True)
    free = calibrate(session, free, freedom, ROUGH).estimate
    if free.exact:
        # Without noise, the least error left in the sources would seem to call for more terms.
        free = calibrate(session, free, freedom, final_tolerance(session.band.options)).estimate
    own = gather_own_gains(session, free)
    return replace(free, misfit=own.misfit), own


def _rows_sharing_errors(session: Session, own: OwnGains, terms: int) -> float:
    """How many neighbouring rows get the same error from the sky that the model leaves out."""
    fringes = float(np.ptp(1 / session.used_band.beam))
    share = sky_error_share(own.rows.inflation[session.used])
    return 1 + share * max(session.n_rows / (terms + fringes) - 1, 0)
