"""Where sources appear, how bright they are, and the phases that they give the antennas."""

from dataclasses import dataclass

import numpy as np

from paracal_common.arrays import Array

SPEED_OF_LIGHT = 299_792_458.0

# Columns of `Sources.parameters`.
GAIN = 0
SLOPE = 1
SHIFT = slice(2, 4)
DIRECTION = slice(4, 6)
N_PARAMETERS = 6


@dataclass(frozen=True)
class Sources:
    """The fitted sky: the calibrators, then any weak sources."""

    parameters: Array
    """(source, 6): directional gain, spectral slope, shift (l, m) at the reference frequency,
    and, for a weak source only, direction (l, m) in mid-slot."""
    reference: int
    """The calibrator with unit gain and no shift. Weak sources borrow its spectrum."""
    mirrored: bool = False
    """Try the other phase sign."""


@dataclass(frozen=True)
class NominalSky:
    """The calibrators' points before any fit, on some subbands."""

    owner: Array
    """(component,): the calibrator that each point belongs to."""
    direction_lm: Array
    """(subband, component, 2)."""
    power: Array
    """(subband, component), with the directional gains' law of frequency included."""
    relative_frequency: Array
    """(subband,): f/f0."""
    rotation: Array | None
    """(subband, 3, 3): the sky's turn since mid-slot."""

    @property
    def n_calibrators(self) -> int:
        return int(self.owner.max()) + 1

    def take(self, subbands: Array | slice) -> "NominalSky":
        return NominalSky(
            self.owner,
            self.direction_lm[subbands],
            self.power[subbands],
            self.relative_frequency[subbands],
            None if self.rotation is None else self.rotation[subbands],
        )

    def spectrum(self, calibrator: int) -> Array:
        """(subband,): a calibrator's whole power."""
        total: Array = self.power[:, self.owner == calibrator].sum(axis=1)
        return total


@dataclass(frozen=True)
class ApparentSky:
    """Every point of the fitted sky, as the station sees it."""

    owner: Array
    """(component,)."""
    direction: Array
    """(subband, component, 3): east, north, up."""
    unit_power: Array
    """(subband, component): the power at unit directional gain."""
    power: Array
    """(subband, component)."""


def unit_vectors(direction_lm: Array) -> Array:
    """Append the upward component, which is zero for a source shifted past the horizon."""
    up = np.sqrt(np.maximum(1 - np.sum(direction_lm**2, axis=-1, keepdims=True), 0))
    return np.concatenate([direction_lm, up], axis=-1)


def apparent_sky(nominal: NominalSky, sources: Sources) -> ApparentSky:
    weak = np.arange(nominal.n_calibrators, len(sources.parameters))
    owner = np.concatenate([nominal.owner, weak])
    parameters = sources.parameters[owner]
    weak_lm = sources.parameters[weak, DIRECTION]
    if nominal.rotation is None:
        weak_lm = np.broadcast_to(weak_lm, (len(nominal.power), *weak_lm.shape))
    else:
        turn = nominal.rotation - np.eye(3)
        weak_lm = weak_lm + (unit_vectors(weak_lm) @ turn.mT)[..., :2]
    weak_power = np.repeat(nominal.spectrum(sources.reference)[:, None], len(weak), axis=1)
    frequency = nominal.relative_frequency[:, None]
    direction_lm = np.concatenate([nominal.direction_lm, weak_lm], axis=1)
    direction_lm = direction_lm + parameters[:, SHIFT] / frequency[..., None] ** 2
    unit_power = np.concatenate([nominal.power, weak_power], axis=1)
    unit_power = unit_power * frequency ** parameters[:, SLOPE]
    return ApparentSky(
        owner, unit_vectors(direction_lm), unit_power, unit_power * parameters[:, GAIN]
    )


def wavenumber(frequency_hz: Array) -> Array:
    return 2 * np.pi * frequency_hz / SPEED_OF_LIGHT


def phasors(phase: Array) -> Array:
    """exp(j phase) in the precision of `phase`; several times faster than a complex `exp`."""
    result = np.empty(phase.shape, np.result_type(phase.dtype, np.complex64))
    result.real = np.cos(phase)
    result.imag = np.sin(phase)
    return result


def steering(wavenumbers: Array, direction: Array, antenna_enu_m: Array) -> Array:
    """(subband, direction, antenna): exp(+j k r·s), in the precision of the positions."""
    waves = (wavenumbers[:, None, None] * direction).astype(antenna_enu_m.dtype)
    return phasors(waves @ antenna_enu_m.T)


def squared_modulus(values: Array) -> Array:
    result: Array = values.real**2 + values.imag**2
    return result


def ratio(numerator: Array | float, denominator: Array | float) -> Array:
    """Divide by a weight, giving zero where there is none."""
    positive = np.greater(denominator, 0)
    result: Array = numerator * (positive / np.where(positive, denominator, 1))
    return result
