"""What the steps of a solve need of a sky model, whether or not its covariance has low rank.

Data and gains are whitened by the noise. Arrays are (row, antenna) unless they say otherwise.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Self

from paracal_agent.covariances import Whitened
from paracal_common.arrays import Array
from paracal_common.model.signal_model import NominalSky, Sources, apparent_sky, steering

if TYPE_CHECKING:
    from paracal_agent.sky.derivatives import Beams


@dataclass(frozen=True)
class Geometry:
    """What the sky of some rows depends on, besides the fitted sources."""

    nominal: NominalSky
    wavenumbers: Array
    """(row,)."""
    antenna_enu_m: Array
    """(antenna, 3), in the precision of the solve."""


class Points:
    """The point sources of a sky, as the antennas see them."""

    def __init__(self, geometry: Geometry, sources: Sources) -> None:
        self.sources, self.nominal = sources, geometry.nominal
        self.apparent = apparent_sky(geometry.nominal, sources)
        self.antenna_enu_m = geometry.antenna_enu_m
        self.wavenumbers = -geometry.wavenumbers if sources.mirrored else geometry.wavenumbers
        self.steering = steering(self.wavenumbers, self.apparent.direction, self.antenna_enu_m)
        """(row, component, antenna)."""

    def covariance(self, rows: Array | slice, power: Array) -> Array:
        """(row, antenna, antenna), for the (row, component) powers of these rows."""
        vectors = self.steering[rows]
        result: Array = (vectors * power.astype(vectors.real.dtype)[..., None]).mT @ vectors.conj()
        return result


class Derivatives(Protocol):
    """Of the cost, by some of the sources' parameters, at fixed gains. Weights are (row,)."""

    def score(self, weight: Array) -> Array:
        """(parameter,): the model's derivatives, correlated with the residual."""
        ...

    def information(self, weight: Array) -> Array:
        """(parameter, parameter): inner products of the model's derivatives."""
        ...

    def information_and_scatter(self, weight: Array, inflation: Array) -> tuple[Array, Array]:
        """The information, and the covariance of the score."""
        ...


class Pass(Protocol):
    """What one pass over the data found, at some gains."""

    def numerator(self) -> Array:
        """zᴴ r of Algorithm 1.2.2."""
        ...

    def denominator(self) -> Array:
        """zᴴ z of Algorithm 1.2.2."""
        ...

    def self_noise(self) -> Array:
        """(row,): the factor by which the sources' own noise raises a gain's variance."""
        ...

    def scaled(self, factor: Array) -> Self:
        """The same for gains multiplied by a real (row,) factor."""
        ...

    @property
    def beams(self) -> "Beams": ...

    def derivatives(self, parameters: Array, sampled_baselines: int) -> Derivatives:
        """`parameters` are flat indices into `Sources.parameters`."""
        ...


class SkyModel(Protocol):
    @property
    def points(self) -> Points: ...

    def covariance(self, rows: Array, without: int | None = None) -> Array:
        """(row, antenna, antenna), before the gains, and `without` one of the sources."""
        ...

    def covariance_row(self, antenna: Array) -> Array:
        """The entries of each row's covariance for the one (row,) antenna that is given."""
        ...

    def diagonal(self) -> Array:
        """(row,): the power that the model gives each antenna, before the gains."""
        ...

    def take_pass(self, data: Whitened, gain: Array) -> Pass: ...
