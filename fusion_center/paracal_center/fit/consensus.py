"""The center's step on the hidden variables of the gains (line 3 of Algorithm 1.2)."""

import numpy as np

from paracal_center.fit.gain_model import FreeDelays
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Basis, Consensus, Curvature, Gradient, real_product
from paracal_common.model.signal_model import ratio

# A polynomial can mimic a small delay, so a weak prior keeps each delay near the searched one.
# This is its width, as a phase at the band's edge.
_DELAY_PRIOR_RAD = 0.5
# This share of a matrix's size keeps it invertible where an antenna has fewer rows than terms.
_RIDGE = 1e-7


def delay_prior_weight(basis: Basis) -> float:
    return float(np.abs(basis.phase_per_delay).max() / _DELAY_PRIOR_RAD) ** 2


def _times(matrices: Array, vectors: Array) -> Array:
    """Each antenna's real matrix times its complex vector."""
    return real_product(matrices, vectors.astype(complex)[..., None])[..., 0]


@bundle
class NormalEquations:
    """Each antenna's equations, with its delay eliminated."""

    inverse: Array
    """(antenna, term, term)."""
    mimic: Array | None
    """(antenna, term): the coefficients that come closest to a unit delay."""
    delay_information: Array | None
    """(antenna,): the curvature of a delay that the coefficients cannot absorb."""

    @classmethod
    def of(cls, curvature: Curvature, ridge: float = _RIDGE) -> "NormalEquations":
        matrices = curvature.matrices()
        size = np.trace(matrices, axis1=1, axis2=2)[:, None, None]
        identity = np.eye(matrices.shape[1])
        per_size = ratio(1.0, size)
        inverse = np.linalg.inv(matrices * per_size + ridge * identity) * per_size
        if curvature.cross is None or curvature.delay is None:
            return cls(inverse, None, None)
        mimic = _times(inverse, curvature.cross.T)
        absorbed = np.vecdot(curvature.cross.T, mimic).real
        return cls(inverse, mimic, np.maximum(curvature.delay - absorbed, 0) + ridge * absorbed)


def consensus_step(
    consensus: Consensus,
    equations: NormalEquations,
    gradient: Gradient,
    delays: FreeDelays | None = None,
    prior_weight: float = 0.0,
) -> tuple[Consensus, float]:
    """α += (Σ ρ b bᵀ)⁻¹ Σ b (y + ρ (g - B α)), with a Gauss-Newton step on any free delays.

    Also returns the step's squared length in the metric of ρ.
    """
    pull = gradient.coefficients.T
    step = _times(equations.inverse, pull)
    length = float(np.vdot(pull, step).real)
    delay_s = consensus.delay_s
    if delay_s is not None and delays is not None:
        assert equations.mimic is not None and equations.delay_information is not None
        slope = gradient.delay - np.vecdot(equations.mimic, pull).real
        slope -= prior_weight * (delay_s - delays.searched_s)
        delay_step = ratio(slope, equations.delay_information + prior_weight) * delays.fitted
        step = step - equations.mimic * delay_step[:, None]
        length += float(slope @ delay_step)
        delay_s = delay_s + delay_step
    coefficients = (consensus.coefficients + step.T).astype(consensus.coefficients.dtype)
    return Consensus(coefficients, delay_s), length
