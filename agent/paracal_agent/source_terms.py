"""Score and Fisher information of the sources' parameters, at fixed gains.

In one subband each component has three unknowns: its power, l and m. Local arrays order them as
all powers, all l, all m. The chain rule then gives the parameters that the band shares.
"""

import numpy as np

from paracal_agent.products import Products
from paracal_common.arrays import Array
from paracal_common.model.signal_model import N_PARAMETERS, ApparentSky, ratio, squared_modulus


def path_gradient(direction: Array, wavenumbers: Array) -> Array:
    """(subband, 2, component, 3): the wave vector's derivatives by l and by m."""
    result = np.zeros((len(direction), 2, direction.shape[1], 3))
    for axis in range(2):
        result[:, axis, :, axis] = 1
        result[:, axis, :, 2] = -ratio(direction[..., axis], direction[..., 2])
    result[..., 2] = np.clip(result[..., 2], -20, 20)  # unbounded at the horizon
    return result * wavenumbers[:, None, None, None]


def local_score(products: Products, waves: Array, antenna_enu_m: Array) -> Array:
    """(subband, 3 component): the model's derivatives, correlated with the residual."""
    residual = products.data_beams - products.model_beams * products.gain.conj()[:, None, :]
    residual *= products.steering
    residual *= products.gain[:, None, :]
    lever = np.column_stack([np.ones(len(antenna_enu_m)), antenna_enu_m]).astype(residual.dtype)
    moments = residual @ lever
    by_direction = -2 * products.power[:, None] * np.sum(waves * moments.imag[:, None, :, 1:], -1)
    return np.concatenate([moments[..., 0].real, by_direction.reshape(len(moments), -1)], axis=1)


def local_information(
    products: Products, waves: Array, antenna_enu_m: Array, sampled_baselines: int
) -> Array:
    """(subband, 3 component, 3 component): inner products of the model's derivatives.

    With no `sampled_baselines` the mask is ignored, which suits a few invalid entries.
    """
    responses = products.steering * products.gain[:, None, :]
    phase_rates = waves.astype(antenna_enu_m.dtype) @ antenna_enu_m.T
    if products.mask is None or not sampled_baselines:
        return _from_gram(responses, phase_rates, products)
    return _from_baselines(responses, phase_rates, products, products.mask, sampled_baselines)


def _from_gram(responses: Array, phase_rates: Array, products: Products) -> Array:
    subbands, components, antennas = responses.shape
    # Each derivative is x eᴴ + e xᴴ, with x = e/2 for a power and j S rate ⊙ e for a direction.
    left: Array = np.empty((subbands, 3, components, antennas), responses.dtype)
    left[:, 0] = responses / 2
    left[:, 1:] = (1j * products.power[..., None] * responses)[:, None] * phase_rates
    left = left.reshape(subbands, -1, antennas)
    gram = (left.conj() @ left.mT).reshape(subbands, 3, components, 3, components)
    both_responses = 4 * gram[:, :1, :, :1]
    information = gram * both_responses.conj() + 4 * gram[:, :, :, :1] * gram[:, :1].conj()
    result: Array = 2 * information.real.astype(np.float64)
    diagonal = np.sum(squared_modulus(products.gain).astype(np.float64) ** 2, axis=1)
    result[:, 0, :, 0] -= diagonal[:, None, None]
    return result.reshape(subbands, 3 * components, -1)


def _from_baselines(
    responses: Array, phase_rates: Array, products: Products, mask: Array, count: int
) -> Array:
    """A mask breaks the low rank. Step lengths and error bars need only a sample of baselines."""
    subbands, components, antennas = responses.shape
    first, second = np.triu_indices(antennas, 1)
    available = len(first)
    if available > count:
        chosen = (np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * available).astype(int)
        first, second = first[chosen], second[chosen]
    derivatives = np.empty((subbands, 3, components, len(first)), responses.dtype)
    fringes = responses.take(first, -1) * responses.take(second, -1).conj()
    fringes *= mask[:, first, second][:, None]
    derivatives[:, 0] = fringes
    fringes *= 1j * products.power[..., None]
    derivatives[:, 1:] = fringes[:, None] * (
        phase_rates.take(first, -1) - phase_rates.take(second, -1)
    )
    parts = derivatives.reshape(subbands, 3 * components, -1).view(products.power.dtype)
    result: Array = (parts @ parts.mT).astype(np.float64) * (2 * available / len(first))
    return result


def self_noise_factors(products: Products) -> Array:
    """(subband, 3 component): how far a source's own noise widens the scatter of its score."""
    by_power = 1 + np.abs(products.beam_power())
    return np.concatenate([by_power, np.sqrt(by_power), np.sqrt(by_power)], axis=1)


def chain_rule(
    sky: ApparentSky, relative_frequency: Array, parameters: Array
) -> tuple[Array, Array, Array]:
    """The sparse Jacobian, for flat indices into `Sources.parameters`.

    Returns each entry's local unknown, its parameter, and its (subband, entry) values.
    """
    source, column = np.divmod(parameters, N_PARAMETERS)
    subbands, components = sky.power.shape
    rates = np.ones((subbands, components, N_PARAMETERS))
    rates[..., 0] = sky.unit_power
    rates[..., 1] = sky.power * np.log(relative_frequency)[:, None]
    rates[..., 2:4] = relative_frequency[:, None, None] ** -2.0
    unknown = np.array([0, 0, 1, 2, 1, 2])[column]
    component, parameter = np.nonzero(sky.owner[:, None] == source)
    return (
        unknown[parameter] * components + component,
        parameter,
        rates[:, component, column[parameter]],
    )
