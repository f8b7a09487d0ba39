"""An agent's side of the gain estimation (Algorithms 1.2 and 1.2.2), for one block."""

import numpy as np

from paracal_agent.block import Block, relative_change
from paracal_agent.sky.interferers import MOST_INTERFERERS
from paracal_agent.sky.model import COLD_DAMPING
from paracal_common.arrays import Array
from paracal_common.model.gain_model import Basis, Consensus, SmoothGains
from paracal_common.model.noise import INTERFERER_PRICE
from paracal_common.model.signal_model import phasors, ratio, squared_modulus
from paracal_common.options import SolveOptions
from paracal_common.steps.messages import GainStepResponse

# The center's sums of ρ only set the length of its step, so they may be this far out of date.
_PENALTY_DRIFT = 0.1
# A wrong sky model can ask for any gain. None may give more than this many times the antenna's
# power.
_MOST_SKY_POWER = 4.0
# After this many steps, gains, weights and interferers fit well enough to compare two starts.
_SETTLING_STEPS = 2


def local_gain(
    numerator: Array, denominator: Array, multiplier: Array, penalty: Array, consensus: Array
) -> Array:
    """The augmented Lagrangian's stationary point in each antenna's gain (Algorithm 1.2.2)."""
    return ratio(2 * numerator - multiplier + penalty * consensus, 2 * denominator + penalty)


def _possible(block: Block, shape: Array) -> Array:
    sky_power, most = block.sky_power(shape), _MOST_SKY_POWER * block.data.power
    if not np.any(sky_power > most):
        return shape
    return np.asarray(shape / np.sqrt(np.maximum(ratio(sky_power, most), 1)), shape.dtype)


def cold_start(block: Block, iterations: int, interferers: bool) -> None:
    """Find each row's gains with no first guess.

    Gains lock onto whatever is brightest. So where there may be `interferers`, the brightest one or
    two sources are also tried as such, and each row keeps the gains that leave it least.
    """
    if not interferers:
        block.sky.start_afresh(None)
        _power_iteration(block, iterations)
        return
    best, least = np.zeros(block.shape.shape, complex), np.full(len(block.shape), np.inf)
    for brightest in range(MOST_INTERFERERS):
        block.sky.start_afresh(brightest)
        _power_iteration(block, iterations)
        for _ in range(_SETTLING_STEPS):
            block.measure()
            block.reweight()
            block.measure()
            free_step(block)
        block.measure()
        energies, fit = block.evaluation.data_pass.energies, block.evaluation.fit
        left = ratio(fit.residual, energies.row_data)
        left *= np.exp(
            energies.deviance_offset
            + INTERFERER_PRICE * np.maximum(energies.interferers, brightest)
        )
        better = left < least
        best[better], least[better] = (block.bandpass[:, None] * block.shape)[better], left[better]
    block.sky.start_afresh(0)
    block.set_free_gain(best, np.ones(len(best)))
    block.reweight()


def _power_iteration(block: Block, iterations: int) -> None:
    """The gain update is one on data ⊙ conj(sky), whose leading eigenvector is the gains.

    It starts from the antenna with the most signal.
    """
    scale, size = block.data.scale, ratio(1.0, block.nominal.power.sum(axis=1)) ** 0.5
    seed = np.arange(scale.shape[1]) == block.data.row_energy.argmax(axis=1, keepdims=True)
    whitened, iterations = block.sky.leading_gain(seed * size[:, None], iterations)
    whitened = whitened.astype(np.complex128)
    rms = np.sqrt(squared_modulus(whitened).mean(axis=1))
    block.set_free_gain(ratio(whitened, scale), ratio(size, rms))
    for _ in range(iterations):
        block.measure()
        evaluation = block.evaluation
        per_noise = ratio(evaluation.weight, scale**2).mean(axis=1, keepdims=True)
        damped = evaluation.weight + COLD_DAMPING * per_noise * scale**2
        shape = _possible(block, ratio(evaluation.weighted_shape, damped))
        block.set_free_gain(shape, block.bandpass)


def turn_from(block: Block, direction: Array, interferers: bool) -> None:
    """Correct gains that put a source at the zenith, given its true (3,) direction."""
    points = block.sky.points
    path_m = block.antenna_enu_m[:, 2] - points.antenna_enu_m @ direction
    block.sky.start_afresh(0 if interferers else None)
    block.set_shape(block.shape * phasors(np.outer(points.wavenumbers, path_m)))


def free_step(block: Block) -> GainStepResponse:
    """One update of gains that are free in every subband."""
    evaluation, unit = block.evaluation, block.whitening()
    old, new = block.shape, _possible(block, ratio(evaluation.weighted_shape, evaluation.weight))
    weight, back = evaluation.weight * block.used[:, None], ratio(1.0, unit)
    new = _possible(block, block.sky.relaxed(old * unit, new * unit, weight * back**2) * back)
    block.set_free_gain(new, block.bandpass)
    return GainStepResponse(
        gradient=None,
        penalty=None,
        drifted_subbands=0,
        distance=float(np.vdot(weight, squared_modulus(new - old))),
        signal=float(np.vdot(weight, squared_modulus(new))),
        local_residuals=np.array([relative_change(new, old, block.used)]),
        primal_residual=0.0,
        misfit=block.misfit(evaluation),
    )


class LocalAdmm:
    """The multipliers and penalties of a block's subbands. Arrays are (subband, antenna)."""

    def __init__(
        self, block: Block, basis: Basis, consensus: Consensus, options: SolveOptions
    ) -> None:
        self._block, self._options = block, options
        self._multiplier = np.zeros_like(block.shape)
        self._penalty = self._reported_penalty = self._multiplier.real.copy()
        """ρ, for gains with the bandpass divided out."""
        self._sent: Array | None = None
        """y + ρ g, from which the multiplier follows once the center has answered."""
        self.smooth = SmoothGains(basis, self._in_precision(consensus))
        block.set_shape(self.smooth.shape)

    def _in_precision(self, consensus: Consensus) -> Consensus:
        return Consensus(consensus.coefficients.astype(self._block.shape.dtype), consensus.delay_s)

    def follow(self, consensus: Consensus) -> None:
        """Take the center's new coefficients, and update the multipliers."""
        smooth = self.smooth.moved_to(self._in_precision(consensus))
        if self._sent is not None:
            # A subband's common phase is free, so let it follow the consensus.
            turn = np.angle(np.vecdot(self._penalty * self.smooth.shape, smooth.shape))
            self._multiplier = self._sent * np.exp(1j * turn)[:, None]
            self._multiplier -= self._penalty * smooth.shape
            self._sent = None
        self.smooth = smooth
        self._block.set_shape(smooth.shape)

    def step(self, refresh_penalty: bool) -> GainStepResponse:
        block, options, consensus = self._block, self._options, self.smooth.shape
        first = evaluation = block.evaluation
        used = block.used[:, None].astype(first.weight.dtype)
        weight = first.weight * used
        penalty = self._penalty = (2 * options.rho_scale) * weight
        if refresh_penalty:
            self._reported_penalty = penalty
        drift = np.abs(penalty - self._reported_penalty).sum(axis=1)

        gain, residuals = consensus, []
        for iteration in range(options.local_iterations):
            if iteration:
                evaluation = block.evaluate_at(gain, fit_bandpass=False)
            previous = gain
            gain = local_gain(
                evaluation.weighted_shape * used,
                evaluation.weight * used,
                self._multiplier,
                penalty,
                consensus,
            )
            residuals.append(relative_change(gain, previous, block.used))

        difference = gain - consensus
        pull = self._multiplier + (options.relaxation * penalty) * difference
        self._sent = pull + penalty * consensus
        squared = squared_modulus(difference) * (weight > 0)
        return GainStepResponse(
            gradient=self.smooth.gradient(pull),
            penalty=self.smooth.curvature(penalty) if refresh_penalty else None,
            drifted_subbands=int(np.sum(drift > _PENALTY_DRIFT * penalty.sum(axis=1))),
            distance=float(np.vdot(weight, squared)),
            signal=float(np.vdot(weight, squared_modulus(consensus))),
            local_residuals=np.array(residuals),
            primal_residual=float(np.sqrt(squared.mean(axis=1)).sum()),
            misfit=block.misfit(first),
        )
