"""The covariance that many sources give an array. It shares no code with the solver's templates."""

from math import factorial

import numpy as np
from numpy.polynomial import chebyshev

from paracal.simulation.truth import steering
from paracal_common.arrays import Array
from paracal_common.model.signal_model import wavenumber

# The transform must be this exact, because the smooth sky far outshines what long baselines see.
_TRANSFORM_TOLERANCE = 1e-3
# This bounds the error for the worst source on the worst baseline; the RMS is far smaller.
_HEIGHT_TOLERANCE = 0.02


def direct_sum(antenna_enu_m: Array, toward: Array, power: Array, frequency_hz: float) -> Array:
    """(hand, antenna, antenna) from (source, 3) directions and (hand, source) powers."""
    phasors = steering(antenna_enu_m, toward, frequency_hz)
    return np.asarray((phasors * power[:, None]) @ phasors.conj().T)


def fast_sum(antenna_enu_m: Array, toward: Array, power: Array, frequency_hz: float) -> Array:
    """`direct_sum` for real powers and a nearly flat array, by Fourier transforms in its plane."""
    import finufft

    offsets = antenna_enu_m - antenna_enu_m.mean(axis=0)
    axes = np.linalg.eigh(offsets.T @ offsets)[1].T
    height, x, y = wavenumber(np.array(frequency_hz)) * axes @ offsets.T
    x, y = x.astype(np.float32), y.astype(np.float32)
    normal, along_x, along_y = (axes @ toward.T).astype(np.float32)
    nodes, shares = _interpolation(normal, float(np.ptp(height)))
    planes = (power[:, None] * shares).reshape(-1, len(toward))
    # One complex transform carries two real skies, whose matrices are both Hermitian.
    packed = planes[::2].astype(np.complex64)
    packed.imag[: len(planes) // 2] = planes[1::2]
    both = finufft.nufft2d3(
        along_x,
        along_y,
        packed,
        (x[:, None] - x).ravel(),
        (y[:, None] - y).ravel(),
        isign=1,
        eps=_TRANSFORM_TOLERANCE,
        upsampfac=1.25,
        nthreads=1,
    ).reshape(-1, len(x), len(x))
    raised = np.exp(1j * nodes[:, None] * height).astype(np.complex64)
    lifts = raised[:, :, None] * raised[:, None].conj()
    result = np.zeros((len(power), len(x), len(x)), np.complex64)
    for plane, (hand, node) in enumerate(np.ndindex(len(power), len(nodes))):
        half = both[plane // 2] * (-0.5j if plane % 2 else 0.5)
        result[hand] += (half + half.conj().T) * lifts[node]
    return result


def _interpolation(cosine: Array, height_rad: float) -> tuple[Array, Array]:
    """Nodes, and (node, source) shares, with exp(j h cosine) = Σ share exp(j h node) up to a h."""
    middle, half = (cosine.max() + cosine.min()) / 2, np.ptp(cosine) / 2
    count = 1
    while 2 * (height_rad * half / 2) ** count / factorial(count) > _HEIGHT_TOLERANCE:
        count += 1
    nodes = chebyshev.chebpts1(count)
    to_shares = np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T
    shares = to_shares @ chebyshev.chebvander((cosine - middle) / half, count - 1).T
    return middle + half * nodes, shares
