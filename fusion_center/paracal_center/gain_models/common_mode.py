"""Steps along the directions that all antennas share, in which a smooth model's cost is flat."""

import numpy as np

from paracal_center.fit.damping import SLOWEST_PACE, next_pace
from paracal_common.arrays import Array
from paracal_common.model.gain_model import Basis, Consensus, Curvature, Gradient
from paracal_common.model.signal_model import ratio

# The valley is curved, so one step turns no row by more than this.
_MOST_TURN_RAD = 0.3
# A prior of this width keeps the common phase still where the data say nothing of it.
_PRIOR_RAD = 0.1
# Exact data have no noise to scale that prior by, and get this much damping instead.
_LEAST_DAMPING = 1e-10
# Beside a free bandpass, a polynomial that nears zero turns into a pole and fits anything. So its
# size may vary over the band by this factor at most.
_MOST_RANGE = 6.0
# Directions that overlap the common modes less than this are as stiff as any other.
_LEAST_OVERLAP = 1e-3
# Directions that are softer than this are exactly flat, and nothing is gained along them.
_LEAST_STIFFNESS = 1e-12
# A step has left the valley's floor if it costs this many times what it was expected to save.
_MOST_STRAYING = 1.5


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
    # The sums below need only the antennas' second moments, which one stand-in a term carries.
    strength, axes = np.linalg.eigh((coefficients * antenna_weight) @ coefficients.conj().T)
    stand_ins = axes * np.sqrt(np.maximum(strength, 0))
    gains = root * (terms @ stand_ins)
    size = np.linalg.norm(gains, axis=1)
    plain_step = orthonormal @ (whiten.T @ (gradient @ coefficients.conj().T))
    common = ratio(np.sum(plain_step * root * terms, axis=1), size)
    unit = ratio(gains, size[:, None]).conj()
    modes = (orthonormal[:, :, None] * unit[:, None, :]).reshape(len(terms), -1)
    if not free_bandpass:
        modes, common = np.concatenate([modes.real, modes.imag], axis=1), common.imag
    overlap, shapes = _soft_directions(modes)
    stiffness = np.maximum(1 - overlap, 0)
    damping = noise_share / (_PRIOR_RAD**2 * strength.sum()) + _LEAST_DAMPING
    along = (shapes.conj().T @ common) * (stiffness > _LEAST_STIFFNESS)
    change = ratio(shapes @ (along / (stiffness + damping)), size)
    expected = float(np.sum(np.abs(along) ** 2 / (stiffness + damping)))
    reach = min(1.0, _MOST_TURN_RAD / max(float(np.abs(change).max()), 1e-300))
    live = subband_weight > 0
    pace = 1.0
    while pace > SLOWEST_PACE:
        share = reach * pace
        factor = np.exp(share * (change if free_bandpass else 1j * change))
        turn = whiten @ orthonormal.T @ (root * factor[:, None] * terms)
        moved = root * (terms @ turn @ stand_ins)
        back = ratio(np.vecdot(moved, gains), np.vecdot(moved, moved).real)
        back = back if free_bandpass else np.exp(1j * np.angle(back))
        level = np.linalg.norm(moved, axis=1)[live] / root[live, 0]
        tame = not free_bandpass or level.max() < _MOST_RANGE * level.min()
        strayed = np.sum(np.abs(moved * back[:, None] - gains) ** 2)
        if tame and strayed < _MOST_STRAYING * share * expected:
            return turn, share * expected
        pace = float(next_pace(pace, failed=True))
    return np.eye(terms.shape[1]), 0.0


def _soft_directions(modes: Array) -> tuple[Array, Array]:
    """The squared singular values that matter and their left vectors, from the smaller product."""
    wide = modes.shape[1] > len(modes)
    overlap, vectors = np.linalg.eigh(modes @ modes.conj().T if wide else modes.conj().T @ modes)
    soft = overlap > _LEAST_OVERLAP
    overlap, vectors = overlap[soft], vectors[:, soft]
    return overlap, vectors if wide else modes @ (vectors / np.sqrt(overlap))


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
