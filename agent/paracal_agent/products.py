"""One pass over whitened covariances, and the gain update that follows from it.

The sky has low rank, so the data enter only through their product with the sources' steering
vectors. Arrays are (subband, component, antenna) unless they say otherwise.
"""

from dataclasses import dataclass

import numpy as np

from paracal_agent.covariances import Whitened
from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio, squared_modulus

_CACHED_ENTRIES = 2**18


@dataclass(frozen=True)
class Products:
    steering: Array
    power: Array
    """(subband, component)."""
    gain: Array
    """(subband, antenna), whitened."""
    data_beams: Array
    """eᴴ R, for each component's response e = gain ⊙ steering."""
    model_beams: Array
    """The same for the model, with the last antenna's gain left off."""
    mask: Array | None

    def numerator(self) -> Array:
        """(subband, antenna): zᴴ r of Algorithm 1.2.2."""
        return self._over_sources(self.data_beams).conj()

    def denominator(self) -> Array:
        """(subband, antenna): zᴴ z of Algorithm 1.2.2."""
        result: Array = np.maximum(self._over_sources(self.model_beams).real, 0)
        return result

    def scaled(self, factor: Array) -> "Products":
        """The products for gains multiplied by a real (subband,) `factor`."""
        factor = factor.astype(self.power.dtype)[:, None]
        return Products(
            self.steering,
            self.power,
            self.gain * factor,
            self.data_beams * factor[..., None],
            self.model_beams * factor[..., None] ** 2,
            self.mask,
        )

    def beam_power(self) -> Array:
        """(subband, component): a source's power over the noise, in a beam pointed at it."""
        result: Array = self.power * squared_modulus(self.gain).sum(axis=1, keepdims=True)
        return result

    def self_noise(self) -> Array:
        """(subband,): the factor by which the sources' own noise raises a gain's variance."""
        weight = self.power.astype(np.float64) ** 2
        beam = self.beam_power()
        # Each source's signal meets the antenna's noise, and the other sources' signals.
        others = (beam.sum(axis=1, keepdims=True) - beam) / self.gain.shape[1]
        return 1 + ratio(np.sum(weight * beam * (1 + others), axis=1), weight.sum(axis=1))

    def _over_sources(self, beams: Array) -> Array:
        terms = self.steering * beams
        summed: Array = (self.power[:, None, :] @ terms.view(self.power.dtype)).view(terms.dtype)
        return summed[:, 0]


def sky_covariance(responses: Array, power: Array, mask: Array | None) -> Array:
    """(subband, antenna, antenna): the model on the entries that are used."""
    model: Array = (responses * power[..., None]).mT @ responses.conj()
    if mask is None:
        diagonal = np.arange(model.shape[1])
        model[:, diagonal, diagonal] = 0
    else:
        model *= mask
    return model


def _prefetch(matrix: Array) -> None:
    """Read in order, which is faster from main memory than the strides of a matrix product."""
    parts = matrix.view(matrix.real.dtype).ravel()
    np.dot(parts, parts)


def take_products(data: Whitened, steering: Array, power: Array, gain: Array) -> Products:
    gain = gain.astype(steering.dtype)
    power = power.astype(steering.real.dtype)
    conjugate = steering.conj()
    gain_power = squared_modulus(gain)
    weighted = conjugate * gain_power.astype(gain.dtype)[:, None, :]
    responses = conjugate * gain.conj()[:, None, :]
    model_beams, data_beams = np.zeros_like(steering), np.zeros_like(steering)
    count = max(1, _CACHED_ENTRIES // data.matrix[0].size)
    for rows in (slice(start, start + count) for start in range(0, len(gain), count)):
        if not gain[rows].any():
            continue
        _prefetch(data.matrix[rows])
        np.matmul(responses[rows], data.matrix[rows], out=data_beams[rows])
        if data.mask is not None:  # it breaks the low rank
            model = sky_covariance(steering[rows], power[rows], data.mask[rows])
            np.matmul(weighted[rows], model, out=model_beams[rows])
    if data.mask is None:
        gram = weighted @ steering.mT
        np.matmul(gram * power[:, None, :], conjugate, out=model_beams)
        weighted *= power.sum(axis=1)[:, None, None]
        model_beams -= weighted  # the diagonal holds the noise, so it is left out
    return Products(steering, power, gain, data_beams, model_beams, data.mask)


def local_gain(
    numerator: Array, denominator: Array, multiplier: Array, penalty: Array, consensus: Array
) -> Array:
    """The augmented Lagrangian's stationary point in each antenna's gain (Algorithm 1.2.2)."""
    return ratio(2 * numerator - multiplier + penalty * consensus, 2 * denominator + penalty)
