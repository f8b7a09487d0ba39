"""The center's step on the hidden variables of the gains (line 3 of Algorithm 1.2)."""

from dataclasses import dataclass

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.gain_model import Basis, Consensus, Curvature, Gradient
from paracal_common.model.signal_model import ratio

# A polynomial can mimic a small delay, so a weak prior keeps each delay near the searched one.
# This is its width, as a phase at the band's edge.
_DELAY_PRIOR_RAD = 0.5
_COMMON_STEP_RAD = 0.3
_COMMON_PRIOR_RAD = 0.1
# Beside a free bandpass, a polynomial that nears zero turns into a pole and fits anything.
_COMMON_RANGE = 6.0


def delay_prior_weight(basis: Basis) -> float:
    return float(np.abs(basis.phase_per_delay).max() / _DELAY_PRIOR_RAD) ** 2


@dataclass(frozen=True)
class NormalEquations:
    """Each antenna's equations, with its delay eliminated."""

    inverse: Array
    """(antenna, term, term)."""
    mimic: Array | None
    """(antenna, term): the coefficients that come closest to a unit delay."""
    delay_information: Array | None
    """(antenna,): the curvature of a delay that the coefficients cannot absorb."""

    @classmethod
    def of(cls, curvature: Curvature, ridge: float = 1e-7) -> "NormalEquations":
        matrices = curvature.matrices()
        size = np.trace(matrices, axis1=1, axis2=2)[:, None, None]
        identity = np.eye(matrices.shape[1])
        inverse = ratio(np.linalg.inv(ratio(matrices, size) + ridge * identity), size)
        if curvature.cross is None or curvature.delay is None:
            return cls(inverse, None, None)
        mimic = (inverse @ curvature.cross.T[..., None])[..., 0]
        absorbed = np.vecdot(curvature.cross.T, mimic).real
        return cls(inverse, mimic, np.maximum(curvature.delay - absorbed, 0) + ridge * absorbed)


def consensus_step(
    consensus: Consensus,
    equations: NormalEquations,
    gradient: Gradient,
    free_delay: Array | None = None,
    prior_weight: float = 0.0,
    prior_delay_s: Array | None = None,
) -> tuple[Consensus, float]:
    """α += (Σ ρ b bᵀ)⁻¹ Σ b (y + ρ (g - B α)), with a Gauss-Newton step on any free delays.

    Also returns the step's squared length in the metric of ρ.
    """
    pull = gradient.coefficients.T
    step = (equations.inverse @ pull[..., None])[..., 0]
    length = float(np.vdot(pull, step).real)
    delay_s = consensus.delay_s
    if delay_s is not None and free_delay is not None:
        assert equations.mimic is not None and equations.delay_information is not None
        slope = gradient.delay - np.vecdot(equations.mimic, pull).real
        slope -= prior_weight * (delay_s - prior_delay_s)
        delay_step = ratio(slope, equations.delay_information + prior_weight) * free_delay
        step = step - equations.mimic * delay_step[:, None]
        length += float(slope @ delay_step)
        delay_s = delay_s + delay_step
    coefficients = (consensus.coefficients + step.T).astype(consensus.coefficients.dtype)
    return Consensus(coefficients, delay_s), length


def common_mode_step(
    coefficients: Array,
    gradient: Array,
    terms: Array,
    subband_weight: Array,
    antenna_weight: Array,
    free_bandpass: bool,
    noise_share: float,
) -> tuple[Array, float]:
    """A (term, term) matrix that moves every antenna's coefficients along the nearly flat valley.

    The data do not see a subband's common phase, nor its common scale under a free bandpass.
    `consensus_step` takes them for as stiff as any other direction, and would creep along them
    for hundreds of rounds. This is the rest of the Newton step, by Woodbury's identity, with the
    weights taken as subband_weight x antenna_weight. Also returns the cost that it should save.
    """
    root = np.sqrt(subband_weight / subband_weight.sum())[:, None]
    orthonormal, triangle = np.linalg.qr(root * terms)
    whiten = np.linalg.pinv(triangle)
    coefficients = coefficients.astype(np.complex128)
    # K stand-in antennas carry all that the sums below need of the real ones.
    strength, axes = np.linalg.eigh((coefficients * antenna_weight) @ coefficients.conj().T)
    stand_ins = axes * np.sqrt(np.maximum(strength, 0))
    gains = root * (terms @ stand_ins)
    size = np.linalg.norm(gains, axis=1)
    plain_step = orthonormal @ whiten.T @ gradient @ coefficients.conj().T
    common = ratio(np.sum(plain_step * root * terms, axis=1), size)
    unit = ratio(gains, size[:, None]).conj()
    modes = (orthonormal[:, :, None] * unit[:, None, :]).reshape(len(terms), -1)
    if not free_bandpass:
        modes, common = np.concatenate([modes.real, modes.imag], axis=1), common.imag
    overlap, mixtures = np.linalg.eigh(modes.conj().T @ modes)
    soft = overlap > 1e-3
    shapes = modes @ (mixtures[:, soft] / np.sqrt(overlap[soft]))
    stiffness = np.maximum(1 - overlap[soft], 0)
    damping = noise_share / (_COMMON_PRIOR_RAD**2 * strength.sum()) + 1e-10
    along = (shapes.conj().T @ common) * (stiffness > 1e-12)
    change = ratio(shapes @ (along / (stiffness + damping)), size)
    expected = float(np.sum(np.abs(along) ** 2 / (stiffness + damping)))
    pace = min(1.0, _COMMON_STEP_RAD / max(float(np.abs(change).max()), 1e-300))
    live = subband_weight > 0
    # The valley is curved: shorten the step until it stays near the floor.
    for _ in range(6):
        factor = np.exp(pace * (change if free_bandpass else 1j * change))
        turn = whiten @ orthonormal.T @ (root * factor[:, None] * terms)
        moved = root * (terms @ turn @ stand_ins)
        back = ratio(np.vecdot(moved, gains), np.vecdot(moved, moved).real)
        back = back if free_bandpass else np.exp(1j * np.angle(back))
        level = np.linalg.norm(moved, axis=1)[live] / root[live, 0]
        tame = not free_bandpass or level.max() < _COMMON_RANGE * level.min()
        if tame and np.sum(np.abs(moved * back[:, None] - gains) ** 2) < 1.5 * pace * expected:
            return turn, pace * expected
        pace /= 2
    return np.eye(terms.shape[1]), 0.0


def along_valley(
    before: Consensus,
    after: Consensus,
    basis: Basis,
    curvature: Curvature,
    gradient: Gradient,
    subband_weight: Array,
    free_bandpass: bool,
    noise_share: float,
) -> tuple[Consensus, float]:
    """Complete a `consensus_step` that kept the delays. Also returns the cost that it should save.

    `noise_share` scales the damping, so that exact data are fitted exactly.
    """
    terms, antenna_weight = len(before.coefficients), curvature.coefficients[0]
    if terms == 1 or not antenna_weight.any():
        return after, 0.0
    turn, saving = common_mode_step(
        before.coefficients,
        gradient.coefficients,
        basis.polynomial[:, :terms],
        subband_weight,
        antenna_weight,
        free_bandpass,
        noise_share,
    )
    # A saving that noise alone would give is not worth the rounds that it takes to settle.
    if saving < 2 * noise_share:
        return after, 0.0
    coefficients = (turn @ after.coefficients).astype(after.coefficients.dtype)
    return Consensus(coefficients, after.delay_s), saving
