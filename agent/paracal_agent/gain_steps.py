"""An agent's side of the gain estimation (Algorithms 1.2 and 1.2.2), for one block."""

import numpy as np

from paracal_agent.block import Block
from paracal_agent.kernels import kernels
from paracal_agent.sky.interferers import MOST_INTERFERERS
from paracal_agent.sky.real import RealSky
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
# In a cold start, this share of the mean weight keeps antennas with few solved partners in check.
_COLD_DAMPING = 0.02
# After this many steps, gains, weights and interferers fit well enough to compare two starts.
_SETTLING_STEPS = 2
# Free gains on a real sky take this many more updates in a round. Mixing those assumes that they
# are linear, which holds up to this relative size.
_MORE_UPDATES = 5
_LINEAR = 0.1
# A row rests once an update is this share of its first one, or of its gains' errors.
_ENOUGH = 0.05


def local_gain(
    numerator: Array, denominator: Array, multiplier: Array, penalty: Array, consensus: Array
) -> Array:
    """The augmented Lagrangian's stationary point in each antenna's gain (Algorithm 1.2.2)."""
    return ratio(2 * numerator - multiplier + penalty * consensus, 2 * denominator + penalty)


def _relative_change(new: Array, old: Array, used: Array) -> float:
    change = ratio(np.vecdot(new - old, new - old).real, np.vecdot(new, new).real)
    return float(np.sqrt(change[used]).sum())


def _possible(block: Block, gain: Array) -> Array:
    sky_power = squared_modulus(gain) * block.sky.diagonal()[:, None]
    result: Array = gain / np.sqrt(
        np.maximum(ratio(sky_power, _MOST_SKY_POWER * block.data.power), 1)
    )
    return result


def cold_start(block: Block, iterations: int, interferers: bool) -> None:
    """Find each row's gains with no first guess.

    Gains lock onto whatever is brightest. So where there may be `interferers`, the brightest one or
    two sources are also tried as such, and each row keeps the gains that leave it least.
    """
    if not interferers:
        block.sky.start_afresh(None)
        _power_iteration(block, iterations)
        return
    best, least = block.gain, np.full(len(block.gain), np.inf)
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
        left = ratio(fit.residual, energies.data.sum(axis=1))
        left *= np.exp(
            energies.deviance_offset
            + INTERFERER_PRICE * np.maximum(energies.interferers, brightest)
        )
        better = left < least
        best, least = np.where(better[:, None], block.gain, best), np.where(better, left, least)
    block.sky.start_afresh(0)
    block.set_free_gain(best)
    block.reweight()


def _power_iteration(block: Block, iterations: int) -> None:
    """The gain update is one on data ⊙ conj(sky), whose leading eigenvector is the gains.

    It starts from the antenna with the most signal.
    """
    scale, size = (
        block.data.scale,
        ratio(1.0, block.nominal.power.sum(axis=1, keepdims=True)) ** 0.5,
    )
    seed = np.arange(scale.shape[1]) == block.data.row_energy.argmax(axis=1, keepdims=True)
    if isinstance(block.sky, RealSky):  # Each row takes its steps while it is in the cache.
        fused, _ = block.sky.fused()
        whitened, iterations = kernels.rank_one(fused, seed, 1, iterations - 1, _COLD_DAMPING)[0], 1
    else:
        whitened = block.sky.take_pass(seed * size).numerator()
    whitened = whitened.astype(np.complex128)
    rms = np.sqrt(squared_modulus(whitened).mean(axis=1, keepdims=True))
    block.set_gain(ratio(whitened * size, scale * rms))
    for _ in range(iterations):
        block.measure()
        evaluation = block.evaluation
        per_noise = ratio(evaluation.weight, block.data.scale**2).mean(axis=1, keepdims=True)
        damping = _COLD_DAMPING * per_noise * block.data.scale**2
        gain = ratio(evaluation.weighted_gain, evaluation.weight + damping)
        block.set_free_gain(_possible(block, gain))


def turn_from(block: Block, direction: Array, interferers: bool) -> None:
    """Correct gains that put a source at the zenith, given its true (3,) direction."""
    points = block.sky.points
    path_m = block.antenna_enu_m[:, 2] - points.antenna_enu_m @ direction
    block.sky.start_afresh(0 if interferers else None)
    block.set_gain(block.gain * phasors(np.outer(points.wavenumbers, path_m)))


def _relaxed(block: Block, sky: RealSky, old: Array, new: Array, weight: Array) -> Array:
    """The Galaxy ties each antenna mostly to its neighbours, so one update is slow to settle errors
    that are smooth across the station."""
    scale, size = block.data.scale, np.vecdot(weight, squared_modulus(new - old))
    least = _ENOUGH**2 * np.maximum(size, np.count_nonzero(weight, axis=1))
    least[~(size < _LINEAR**2 * np.vecdot(weight, squared_modulus(new)))] = np.inf
    whitened = old * scale, new * scale, ratio(weight, scale**2)
    return ratio(kernels.relax(sky.fused()[0], *whitened, least, _MORE_UPDATES), scale)


def free_step(block: Block) -> GainStepResponse:
    """One update of gains that are free in every subband."""
    evaluation = block.evaluation
    old, new = block.gain, _possible(block, ratio(evaluation.weighted_gain, evaluation.weight))
    weight = evaluation.weight * block.used[:, None]
    if isinstance(block.sky, RealSky):  # There a pass costs little beside making the model.
        new = _possible(block, _relaxed(block, block.sky, old, new, weight))
    block.set_free_gain(new)
    return GainStepResponse(
        gradient=None,
        penalty=None,
        drifted_subbands=0,
        distance=float(np.vdot(weight, squared_modulus(new - old))),
        signal=float(np.vdot(weight, squared_modulus(new))),
        local_residuals=np.array([_relative_change(new, old, block.used)]),
        primal_residual=0.0,
        misfit=block.misfit(evaluation),
    )


class LocalAdmm:
    """The multipliers and penalties of a block's subbands. Arrays are (subband, antenna)."""

    def __init__(
        self, block: Block, basis: Basis, consensus: Consensus, options: SolveOptions
    ) -> None:
        self._block, self._basis, self._options = block, basis, options
        self._multiplier = np.zeros(block.gain.shape, np.complex128)
        self._penalty = self._reported_penalty = np.zeros(block.gain.shape)
        """ρ, for gains with the bandpass divided out."""
        self._sent: Array | None = None
        """y + ρ g, from which the multiplier follows once the center has answered."""
        self.follow(consensus)

    def follow(self, consensus: Consensus) -> None:
        """Take the center's new coefficients, and update the multipliers."""
        block = self._block
        exact = Consensus(consensus.coefficients.astype(np.complex128), consensus.delay_s)
        smooth = SmoothGains(self._basis, exact)
        if self._sent is not None:
            # A subband's common phase is free, so let it follow the consensus.
            turn = np.angle(np.vecdot(self._penalty * self.smooth.shape, smooth.shape))
            self._multiplier = self._sent * np.exp(1j * turn)[:, None]
            self._multiplier -= self._penalty * smooth.shape
            self._sent = None
        self.smooth: SmoothGains = smooth
        block.set_gain(block.bandpass[:, None] * smooth.shape)

    def step(self, refresh_penalty: bool) -> GainStepResponse:
        block, options, consensus = self._block, self._options, self.smooth.shape
        first = evaluation = block.evaluation
        bandpass = (block.bandpass * block.used)[:, None]
        weight = first.weight * bandpass**2
        penalty = self._penalty = (2 * options.rho_scale) * weight
        if refresh_penalty:
            self._reported_penalty = penalty
        drift = np.abs(penalty - self._reported_penalty).sum(axis=1)

        gain, residuals = consensus, []
        for iteration in range(options.local_iterations):
            if iteration:
                evaluation, _ = block.evaluate_at(gain * bandpass, rescale=False)
            previous = gain
            gain = local_gain(
                evaluation.weighted_gain * bandpass,
                evaluation.weight * bandpass**2,
                self._multiplier,
                penalty,
                consensus,
            )
            residuals.append(_relative_change(gain, previous, block.used))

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
