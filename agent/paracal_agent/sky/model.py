"""What the steps of a solve need of a sky model, whether or not its covariance has low rank.

Data and gains are whitened by the noise. Arrays are (row, antenna) unless they say otherwise.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Literal, Protocol, Self

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import NominalSky, Sources, apparent_sky, steering

Interferers = Literal["all", "widespread", "none"]
"""One that is not widespread lies on a few antennas, and may be a fault of theirs."""
COLD_DAMPING = 0.02
"""The share of the mean weight that keeps antennas with few solved partners in check."""


@bundle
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
        self.sources, self.geometry, self.nominal = sources, geometry, geometry.nominal
        self.apparent = apparent_sky(geometry.nominal, sources)
        self.antenna_enu_m, self.wavenumbers = geometry.antenna_enu_m, geometry.wavenumbers
        if sources.frame is not None:
            self.antenna_enu_m = self.antenna_enu_m @ sources.frame.T.astype(
                self.antenna_enu_m.dtype
            )
        self.flare = np.ones(len(self.wavenumbers))
        """(row,): the factor that is included in the flaring calibrator's power."""
        self.flaring: Array = np.asarray(self.apparent.owner == self.nominal.flaring)
        """(component,) bool."""
        self.steering = steering(self.wavenumbers, self.apparent.direction, self.antenna_enu_m)
        """(row, component, antenna)."""

    def with_flare(self, flare: Array) -> "Points":
        other, sky = copy(self), self.apparent
        factor = np.where(self.flaring, flare[:, None], 1)
        other.apparent = replace(sky, unit_power=sky.unit_power * factor, power=sky.power * factor)
        other.flare = flare
        return other

    def covariance(self, rows: Array | slice, power: Array) -> Array:
        """(row, antenna, antenna), for the (row, component) powers of these rows."""
        vectors = self.steering[rows]
        result: Array = (vectors * power.astype(vectors.real.dtype)[..., None]).mT @ vectors.conj()
        return result


@bundle
class Energies:
    """Sums over each antenna's baselines, under the sky model's weights."""

    data: Array
    entries: Array
    deviance_offset: Array | float = 0.0
    """(row,): makes the deviance of an entry independent of the weights' scale."""
    interference: Array | float = 0.0
    """(row,): of the interferers, which `data` leaves out."""
    interferers: Array | int = 0
    """(row,): their number."""

    @cached_property
    def row_data(self) -> Array:
        return np.asarray(self.data.sum(axis=1))

    @cached_property
    def row_entries(self) -> Array:
        return np.asarray(self.entries.sum(axis=1))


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

    @property
    def energies(self) -> Energies: ...

    def numerator(self) -> Array:
        """zᴴ r of Algorithm 1.2.2."""
        ...

    def denominator(self) -> Array:
        """zᴴ z of Algorithm 1.2.2."""
        ...

    def scaled(self, factor: Array) -> Self:
        """The same for gains multiplied by a real (row,) factor."""
        ...

    def derivatives(self, parameters: Array, sampled_baselines: int) -> Derivatives:
        """`parameters` are flat indices into `Sources.parameters`."""
        ...


class SkyModel(Protocol):
    @property
    def points(self) -> Points: ...

    def set_sources(self, sources: Sources, gain: Array) -> None:
        """`gain` serves to measure sources whose power differs from row to row."""
        ...

    def start_afresh(self, brightest_are_interferers: int | None) -> None:
        """Drop whatever was learnt from the gains. With a number, interferers are fitted."""
        ...

    def allow_interferers(self) -> None:
        """Look for them from the next `reweight` on."""
        ...

    def data_changed(self) -> None: ...

    def reweight(self, gain: Array, noise: Array, used: Array) -> bool:
        """Line 4 of Algorithm 1, given the noise powers. Returns whether any weight changed."""
        ...

    def weights(self, rows: Array) -> Array:
        """(row, antenna, antenna), and zero for what is left out."""
        ...

    def residual(
        self, rows: Array, gain: Array, keep: int | None = None, less: Interferers = "all"
    ) -> Array:
        """A half, which may have further planes: times the weights, at these rows' gains.

        Every source is taken from the data but the one to `keep`, and so are the interferers that
        `less` names.
        """
        ...

    def end_step(self) -> None:
        """Drop what there is no room to keep until the next step."""

    def release(self) -> None: ...

    def covariance(self, rows: Array) -> Array:
        """(row, antenna, antenna), before the gains. Its diagonal means nothing."""
        ...

    def diagonal(self) -> Array:
        """(row,): the power that the model gives each antenna, before the gains."""
        ...

    def take_pass(self, gain: Array) -> Pass: ...

    def leading_gain(self, seed: Array, iterations: int) -> tuple[Array, int]:
        """Begin a power iteration for the gains from `seed`. Also returns the steps left to go."""
        ...

    def relaxed(self, old: Array, new: Array, weight: Array) -> Array:
        """Free gains that one update took from `old` to `new`, further on if that is cheap."""
        ...
