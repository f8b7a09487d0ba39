"""Fisher information of one subband, with every parameter free."""

import numpy as np

from paracal.simulation.truth import SPEED_OF_LIGHT, Truth, steering, unit_vectors
from paracal_common.arrays import Array


def subband_information(truth: Truth, polarisation: int, subband: int) -> Array:
    """The matrix `N tr(R⁻¹ ∂R R⁻¹ ∂R)` over a subband's own parameters.

    They are, in order: the gains' real parts, their imaginary parts; for every source but the
    reference the directional gains, then the apparent l, then the apparent m; the noise powers.
    """
    gain = truth.gain[polarisation, subband]
    frequency_hz = truth.frequency_hz[subband]
    toward = unit_vectors(truth.apparent_lm(subband))
    power = truth.apparent_power(subband)
    geometric = steering(truth.antenna_enu_m, toward, frequency_hz)
    response = gain[:, None] * geometric

    # Each derivative of R is u vᴴ + v uᴴ, with u a column of `left` and v the same of `right`.
    identity = np.eye(len(gain))
    sky_column = (response * power) @ geometric.conj().T
    others = response[:, 1:]
    left = [identity, 1j * identity, others * (power / truth.directional_gain)[1:] / 2]
    for axis in (0, 1):
        height_slope = -toward[1:, axis] / toward[1:, 2]
        path_m = truth.antenna_enu_m[:, [axis]] + truth.antenna_enu_m[:, [2]] * height_slope
        left.append(2j * np.pi * frequency_hz / SPEED_OF_LIGHT * path_m * others * power[1:])
    u = np.hstack([*left, identity / 2])
    v = np.hstack([sky_column, sky_column, others, others, others, identity])

    weight = np.linalg.inv(truth.covariance(polarisation, subband))
    weighted_u = weight @ u
    mixed = v.conj().T @ weighted_u
    like = (v.conj().T @ (weight @ v)) * (u.conj().T @ weighted_u).T
    return np.asarray(2 * truth.n_samples * (mixed * mixed.T + like).real)


def generalised_inverse(information: Array) -> Array:
    """Invert on the directions that the data can see. The others cancel in every stated bound.

    The cut is at rounding level: a polynomial's nearly common phase modes are weak but real.
    """
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scales = np.outer(scale, scale)
    return np.asarray(np.linalg.pinv(information * scales, rtol=1e-12, hermitian=True) * scales)
