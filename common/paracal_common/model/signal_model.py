"""Where sources appear, how bright they are, and the phases that they give the antennas."""

from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.listing import Site

SPEED_OF_LIGHT = 299_792_458.0

LOW_SOURCE_SINE = 0.25
"""Under this elevation, 14°, antennas shadow each other and so differ in their response."""

# Columns of `Sources.parameters`.
GAIN = 0
SLOPE = 1
SHIFT = slice(2, 4)
DIRECTION = slice(4, 6)
BEAM = slice(6, 10)
N_PARAMETERS = 10

N_TEMPLATES = 3
"""The map through the beam; and the same times u² and v², along and across the dipole."""


@bundle
class Sources:
    """The fitted sky: the calibrators, then any weak sources."""

    parameters: Array
    """(source, 10): directional gain; spectral slope; shift (l, m) at the reference frequency; a
    weak source's direction (l, m) in mid-slot; and the Galaxy's two corrections of the beam, and
    their rates with log frequency."""
    reference: int
    """The calibrator with unit gain and no shift. Weak sources borrow its spectrum."""
    frame: Array | None = None
    """(3, 3): a map on the antennas' positions, to try another sign, frequency or time."""


@bundle
class DiffuseSky:
    """What an agent needs to build the Galaxy's covariance from a map."""

    source: int
    """The calibrator that stands for the map. It has one point, which is not modelled as one."""
    element: str
    dipole_azimuth_deg: tuple[float, ...]
    site: Site
    time_unix_s: Array
    """(subband,)."""
    point_jy: float
    """The power of that point at which the map has its listed brightness."""
    fitted: bool = True
    """Whether its parameters are to be fitted, which takes three templates in place of one."""

    def take(self, subbands: Array | slice) -> "DiffuseSky":
        return replace(self, time_unix_s=self.time_unix_s[subbands])


@bundle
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
    exact: bool = True
    """Whether the sky is no more than points, so that its errors need no weights."""
    diffuse: DiffuseSky | None = None
    flaring: int | None = None
    """The calibrator that may be far brighter than listed: the Sun."""
    own_flares: bool = False
    """Whether each subband fits that one's power for itself, and not only in a cold start."""

    @property
    def n_calibrators(self) -> int:
        return int(self.owner.max()) + 1

    def take(self, subbands: Array | slice) -> "NominalSky":
        return replace(
            self,
            direction_lm=self.direction_lm[subbands],
            power=self.power[subbands],
            relative_frequency=self.relative_frequency[subbands],
            rotation=None if self.rotation is None else self.rotation[subbands],
            diffuse=self.diffuse and self.diffuse.take(subbands),
        )

    def spectrum(self, calibrator: int) -> Array:
        """(subband,): a calibrator's whole power."""
        total: Array = self.power[:, self.owner == calibrator].sum(axis=1)
        return total


@bundle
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
    if nominal.diffuse is not None:
        unit_power[:, owner == nominal.diffuse.source] = 0
    return ApparentSky(
        owner, unit_vectors(direction_lm), unit_power, unit_power * parameters[:, GAIN]
    )


def template_rates(nominal: NominalSky, sources: Sources) -> Array:
    """(subband, parameter, template): the derivatives of `template_mixture`."""
    assert nominal.diffuse is not None
    own, frequency = sources.parameters[nominal.diffuse.source], nominal.relative_frequency
    unit = (
        nominal.spectrum(nominal.diffuse.source)
        / nominal.diffuse.point_jy
        * frequency ** own[SLOPE]
    )
    level = np.log(frequency)[:, None]
    by_beam = np.zeros((len(frequency), 4, N_TEMPLATES))
    by_beam[:, [0, 1], [1, 2]] = 1
    by_beam[:, [2, 3], [1, 2]] = level
    rates = np.zeros((len(frequency), N_PARAMETERS, N_TEMPLATES))
    rates[:, GAIN] = unit[:, None] * (np.eye(N_TEMPLATES)[0] + own[BEAM] @ by_beam)
    rates[:, SLOPE] = own[GAIN] * level * rates[:, GAIN]
    rates[:, BEAM] = own[GAIN] * unit[:, None, None] * by_beam
    return rates


def template_mixture(nominal: NominalSky, sources: Sources) -> Array:
    """(subband, template): how much of each template the Galaxy's covariance holds."""
    assert nominal.diffuse is not None
    gain = sources.parameters[nominal.diffuse.source, GAIN]
    result: Array = gain * template_rates(nominal, sources)[:, GAIN]
    return result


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
