"""The gains of a solve and their variances, on all the problem's rows."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.results.uncertainty import SmoothErrors
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Consensus, SmoothGains
from paracal_common.model.signal_model import ratio, squared_modulus
from paracal_common.steps.messages import FinishResponse, SubbandFit

# Past this relative error, gains that are interpolated may pass near zero and have any phase.
_MOST_GUESSED_ERROR = 0.25
# No guess is rated worse than this.
_USELESS_ERROR = 0.5
# The reference antenna has at least this share of a typical antenna's precision.
_LEAST_REFERENCE_PRECISION = 0.5


@bundle
class Gains:
    gain: Array
    """(row, antenna); NaN where there is no value."""
    variance: Array
    delay_s: Array
    """(antenna,)."""
    delay_variance: Array

    def with_relative_variance(self, variance: Array | float) -> "Gains":
        return replace(self, variance=self.variance + variance * squared_modulus(self.gain))

    def referred_to(self, antenna: int) -> "Gains":
        phase = np.angle(self.gain[:, antenna])
        for row in np.flatnonzero(np.isnan(phase) & np.isfinite(self.gain).any(axis=1)):
            # Where the reference has a gap, the others keep in line with the nearest row that has
            # it.
            known = np.flatnonzero(np.isfinite(self.gain[:, antenna]))
            near = known[np.abs(known - row).argmin()]
            phase[row] = phase[near] + np.angle(np.nansum(self.gain[row] * self.gain[near].conj()))
        gain = self.gain * np.exp(-1j * phase)[:, None]
        gain[:, antenna] = np.abs(gain[:, antenna])
        others = np.arange(len(self.delay_s)) != antenna
        return Gains(
            gain,
            np.where(np.isnan(gain), np.nan, self.variance),
            self.delay_s - self.delay_s[antenna],
            (self.delay_variance + self.delay_variance[antenna]) * others,
        )


def on_all_rows(band: Band, values: Array, present: Array) -> Array:
    whole = np.full((len(band.problem.frequency_hz), band.n_antennas), np.nan, values.dtype)
    whole[band.rows] = np.where(present, values, np.nan)
    return whole


def free_gains(band: Band, reply: FinishResponse, present: Array) -> Gains:
    assert reply.gains is not None
    bandpass = reply.subbands.bandpass[:, None]
    precision = reply.gains.precision * reply.gains.precision_scale[:, None]
    present = present & (precision > 0)
    return Gains(
        on_all_rows(band, reply.gains.gain * bandpass, present),
        on_all_rows(band, ratio(bandpass, precision) ** 2, present),
        *np.full((2, band.n_antennas), np.nan),
    )


def smooth_gains(
    session: Session, estimate: Estimate, reply: FinishResponse, present: Array, widening: float
) -> Gains:
    band, model, consensus = session.band, estimate.model, estimate.consensus
    assert consensus is not None
    exact = Consensus(consensus.coefficients.astype(np.complex128), consensus.delay_s)
    smooth = SmoothGains(model.whole_basis(band), exact)
    errors = SmoothErrors(smooth, model, band, reply.sums)
    bandpass, bandpass_variance = _bandpass(session, reply.subbands, model.free_bandpass)
    gain = bandpass[:, None] * smooth.shape
    variance = bandpass[:, None] ** 2 * errors.gain_variance() * widening
    fitted, unsolved = session.used_band.rows, np.asarray(~present.any(axis=0))
    if not band.policy.exact:
        variance += bandpass[:, None] ** 2 * _truncation_variance(smooth, fitted, ~unsolved)
    size = squared_modulus(smooth.shape)
    size = np.minimum(size, np.median(size[fitted][:, ~unsolved])) * bandpass[:, None] ** 2
    void = _only_guessed(ratio(variance, size), fitted, unsolved)
    gain[void | unsolved | (band.problem.frequency_hz <= 0)[:, None]] = np.nan
    gain[band.rows] = np.where(session.flags.void, np.nan, gain[band.rows])
    delays = np.full((2, band.n_antennas), np.nan)
    if model.free_bandpass and session.used_band.frequency_ratio > 1:
        delays = np.where(unsolved, np.nan, errors.delays(consensus.delay_s, fitted))
    gains = Gains(gain, variance, delays[0], delays[1] * widening)
    return gains.with_relative_variance(bandpass_variance[:, None])


def _only_guessed(error: Array, fitted: Array, unsolved: Array) -> Array:
    """(row, antenna) bool: where the model says nothing, by its squared relative `error`."""
    void = error > np.maximum(_MOST_GUESSED_ERROR**2, 4 * error[fitted].max(axis=0))
    # A gain that is lost within a gap may have slipped by a turn anywhere in it.
    for gap in np.flatnonzero(np.diff(fitted) > 1):
        rows = slice(fitted[gap] + 1, fitted[gap + 1])
        void[rows] = void[rows].any(axis=0)
    return np.asarray(void | (np.mean(void[:, ~unsolved], axis=1, keepdims=True) > 0.5))


def _truncation_variance(smooth: SmoothGains, fitted: Array, solved: Array) -> Array:
    """(row, antenna): real gains go on past the model's last term, and in a gap that shows.

    The terms that are left out are taken to be as large as the last, as far as that grows beyond
    its range on the `fitted` rows.
    """
    if not 1 < smooth.terms.shape[1] <= len(fitted):
        return np.zeros(smooth.shape.shape)
    orthonormal, triangle = np.linalg.qr(smooth.terms[fitted])
    last = (smooth.terms @ np.linalg.pinv(triangle)[:, -1]) ** 2
    size = squared_modulus(orthonormal[:, -1] @ smooth.polynomial[fitted])
    size = np.maximum(size, np.median(size[solved]))
    return np.outer(np.maximum(last - last[fitted].max(), 0), size)


def choose_reference_antenna(gains: Gains, trouble: Array) -> int:
    """The first antenna that is solved most widely, and about as precisely as the rest.

    Taking the first of the healthy ones, not the very best, keeps it the same from slot to slot.
    """
    solved = np.isfinite(gains.gain)
    precision = np.where(solved, ratio(squared_modulus(gains.gain), gains.variance), np.inf)
    coverage = solved.sum(axis=0)
    candidates = coverage == coverage.max()
    worst = precision.min(axis=0)
    candidates &= worst >= _LEAST_REFERENCE_PRECISION * np.median(worst[candidates])
    return int(np.argmax(candidates * (2 - (trouble > trouble[candidates].min()))))


def _bandpass(session: Session, fit: SubbandFit, free: bool) -> tuple[Array, Array]:
    """On all the problem's rows, with its squared relative error."""
    used, known = session.used, session.used_band
    frequency_hz, known_hz = known.problem.frequency_hz, known.frequency_hz
    level = np.log(fit.bandpass[used])
    bandpass = np.exp(np.interp(frequency_hz, known_hz, level))
    if not free:
        return bandpass, np.zeros(len(bandpass))
    bandpass[known.rows] = fit.bandpass[used]
    # It is the root of a power, which both triangles of the covariance measure.
    own = (fit.self_noise / np.maximum(fit.significance, 1))[used] ** 2 / 8
    variance = np.interp(frequency_hz, known_hz, own)
    # Across a gap the bandpass is a guess: allow for the bend that it shows from step to step.
    bend = np.mean(np.diff(level, 2) ** 2) / 4 if len(level) > 2 else _USELESS_ERROR**2
    guessed = ~np.isin(np.arange(len(bandpass)), known.rows)
    distance = np.abs(frequency_hz[guessed, None] - known_hz).min(axis=1)
    steps = ratio(distance, float(np.median(np.diff(known_hz))) if len(level) > 1 else 0.0)
    variance[guessed] += np.minimum(bend * np.maximum(steps, 1) ** 2, _USELESS_ERROR**2)
    return bandpass, variance
