"""A real sky: points and the Galaxy, with baselines weighted by how well it does at their length.

Its covariance has full rank. But it does not depend on the gains, so it is multiplied into the data
once, and a pass is then two products of a matrix with a vector. Arrays are (row, antenna) unless
they say otherwise.
"""

from dataclasses import replace

import numpy as np

from paracal_agent.baselines import RANGE_FACTOR, Baselines
from paracal_agent.covariances import Covariances
from paracal_agent.kernels import kernels
from paracal_agent.kernels.halves import Moments, Scene, empty_half, unpack
from paracal_agent.resources import Resources
from paracal_agent.sky import interferers, length_weights
from paracal_agent.sky.flare import fit_flare
from paracal_agent.sky.galaxy import Galaxy
from paracal_agent.sky.model import COLD_DAMPING, Energies, Geometry, Interferers, Points
from paracal_agent.sky.real_derivatives import RealDerivatives
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import LOW_SOURCE_SINE, Sources, ratio, squared_modulus

# A flare or an interferer is fitted again once its error is this share of the residual.
_STALE_SHARE = 0.01
# No variance is taken as less than this share of the stated noise, which may itself be overstated.
_LEAST_NOISE = 0.25
# Free gains take this many more updates in a round. Mixing those assumes that they are linear,
# which holds up to this relative size.
_MORE_UPDATES = 5
_LINEAR = 0.1
# A row rests once an update is this share of its first one, or of its gains' errors.
_ENOUGH = 0.05


@bundle
class RealPass:
    sky: "RealSky"
    gain: Array
    toward_gain: Array
    toward_power: Array
    energies: Energies

    def numerator(self) -> Array:
        return self.toward_gain

    def denominator(self) -> Array:
        return self.toward_power

    def scaled(self, factor: Array) -> "RealPass":
        column = factor.astype(self.toward_power.dtype)[:, None]
        toward = self.toward_gain * column, self.toward_power * column**2
        return RealPass(self.sky, self.gain * column, *toward, self.energies)

    def derivatives(self, parameters: Array, sampled_baselines: int) -> RealDerivatives:
        sky = self.sky
        templates = None if sky.galaxy is None else sky.galaxy.templates(sky.points)
        return RealDerivatives(
            sky.points,
            self.gain,
            parameters,
            sampled_baselines,
            sky.scene(),
            sky.baselines,
            templates,
        )


class RealSky:
    points: Points
    """Set by `set_sources`, with each row's own power for a flaring calibrator."""

    def __init__(
        self,
        geometry: Geometry,
        data: Covariances,
        baselines: Baselines,
        galaxy: Galaxy | None,
        resources: Resources,
    ) -> None:
        self._geometry, self._data, self._resources = geometry, data, resources
        self.baselines, self.galaxy = baselines, galaxy
        self._wavelengths = np.outer(geometry.wavenumbers / (2 * np.pi), baselines.typical_m)
        self._weights = length_weights.first_weights(self._wavelengths)
        self._no_vectors = np.zeros((len(self._weights), 0, len(geometry.antenna_enu_m)), "c8")
        self._interferers: Array | None = None
        """(row, interferer, antenna); None unless they are being fitted."""
        self._census: Moments | None = None
        """Its counts and energies hold until the data change."""
        self._steady: Array | None = None
        self._scene: Scene | None = None
        self._planes: Array | None = None
        self._energies: Energies | None = None
        """None unless the planes are up to date."""
        self._reserved = {"steady": 0, "planes": 0}

    def set_sources(self, sources: Sources, gain: Array) -> None:
        self.points = self._listed = Points(self._geometry, sources)
        self._steady = None
        self._changed()
        self._fits_flare = self.points.nominal.own_flares
        if self._fits_flare and gain.any():
            self.points = self._listed.with_flare(self._fit_flare(self._moments(gain))[0])
            self._changed()

    def start_afresh(self, brightest_are_interferers: int | None) -> None:
        self._weights = length_weights.first_weights(self._wavelengths)
        self.points, self._interferers, self._fits_flare = self._listed, None, True
        self._changed()
        if brightest_are_interferers is not None:
            self._interferers = interferers.brightest(self.scene(), brightest_are_interferers)
            self._changed()

    def allow_interferers(self) -> None:
        if self._interferers is None:
            self._interferers = self._no_vectors

    def data_changed(self) -> None:
        self._census = None
        self._changed()

    def reweight(self, gain: Array, noise: Array, used: Array) -> bool:
        """The data stay whitened by their whole power, most of which is the sky's."""
        moments, moved = self._moments(gain), np.zeros(len(gain))
        if self._interferers is not None:
            before, self._interferers = self._interferers, self._fit_interferers(gain, moments)
            if (moved := interferers.squared_change(before, self._interferers)).any():
                self._changed()
                moments = self._moments(gain)
        flare, energy = self._fit_flare(moments)
        flare, count = flare if self._fits_flare else self.points.flare, moments.baselines
        weights = length_weights.fitted_weights(energy, count, _LEAST_NOISE / self._data.n_samples)
        flaring = self._listed.apparent.power[:, self._listed.flaring]
        flared = (flare - self.points.flare) * squared_modulus(gain).mean(axis=1)
        moved = moved + flared**2 * np.vecdot(flaring, flaring)
        # A row is renewed on its own account, so that its neighbours in the block do not matter.
        stale = length_weights.differ(weights, self._weights, count)
        stale |= moved * weights.max(axis=1) > _STALE_SHARE
        if stale.any():
            self._weights = np.where(stale[:, None], weights, self._weights)
            self.points = self._listed.with_flare(np.where(stale, flare, self.points.flare))
            self._changed()
        return self._energies is None

    def covariance(self, rows: Array) -> Array:
        power = self.points.apparent.power[rows] * self.points.flaring
        model = self.scene().steady[rows]
        if power.any():
            kernels.add_points(model, self.points.steering[rows], power)
        return unpack(model)

    def diagonal(self) -> Array:
        """Without the Galaxy, whose even part cannot be told from the receivers' noise."""
        total: Array = self.points.apparent.power.sum(axis=1)
        return total

    def weights(self, rows: Array) -> Array:
        own = self._data.weights(rows)
        own *= self.scene().by_range[rows].astype(own.dtype).take(self.baselines.range_of_entry, 1)
        return own

    def residual(
        self, rows: Array, gain: Array, keep: int | None = None, less: Interferers = "all"
    ) -> Array:
        scene, sky = self.scene().take(rows), self.points.apparent
        if less != "all":
            kept = interferers.widespread(scene.foreign) if less == "widespread" else None
            scene = replace(scene, foreign=self._no_vectors[rows] if kept is None else kept)
        if (own := sky.owner == keep).any():
            vectors = self.points.steering[rows][:, own]
            kernels.add_points(scene.steady, vectors, -sky.power[rows][:, own])
        return kernels.leftover(scene, gain, None)[0]

    def take_pass(self, gain: Array) -> RealPass:
        planes, energies = self.fused()
        gain = gain.astype(self.points.steering.dtype, copy=False)
        return RealPass(self, gain, *kernels.gain_sums(planes, gain), energies)

    def leading_gain(self, seed: Array, iterations: int) -> tuple[Array, int]:
        """Each row takes all but the last step while it is in the cache."""
        return kernels.rank_one(self.fused()[0], seed, 1, iterations - 1, COLD_DAMPING)[0], 1

    def relaxed(self, old: Array, new: Array, weight: Array) -> Array:
        """The Galaxy ties each antenna mostly to its neighbours, so one update is slow to settle
        errors that are smooth across the station."""
        size = np.vecdot(weight, squared_modulus(new - old))
        least = _ENOUGH**2 * np.maximum(size, np.count_nonzero(weight, axis=1))
        least[~(size < _LINEAR**2 * np.vecdot(weight, squared_modulus(new)))] = np.inf
        return kernels.relax(self.fused()[0], old, new, weight, least, _MORE_UPDATES)

    def long_baseline_fit(self, gain: Array, least_wavelengths: float) -> Array:
        """(row, 3): unweighted energies of residual, data and noise, on baselines this long."""
        moments = self._moments(gain)
        long = np.log(self._wavelengths / least_wavelengths) / np.log(RANGE_FACTOR) + 0.5
        noise = moments.baselines / self._data.n_samples[:, None]
        energies = np.stack([self._fit_flare(moments)[1], moments.gram[..., 2, 2], noise], axis=1)
        count = long.clip(0, 1) * self.baselines.sample().stands_for
        return np.asarray(np.vecdot(energies, count[:, None]))

    def end_step(self) -> None:
        if self.galaxy is not None:
            self.galaxy.end_step()
        if self._resources.limited:
            self._scene = None
        if not self._reserved["steady"]:
            self._steady = None
        if not self._reserved["planes"]:
            self._planes = self._energies = None

    def release(self) -> None:
        if self.galaxy is not None:
            self.galaxy.release()
        self._resources.release(sum(self._reserved.values()))
        self._reserved = dict.fromkeys(self._reserved, 0)
        self._scene = self._steady = self._planes = self._energies = None

    def scene(self) -> Scene:
        """Its weights have a mean of 1 over the baselines in use."""
        if self._scene is None:
            data, listed = self._data.load(), self._listed
            root = np.sqrt(listed.apparent.power[:, listed.flaring, None])
            scene = Scene(
                data.half,
                data.weight,
                (self._data.scale > 0).astype(data.half.dtype),
                self.baselines.range_of,
                np.column_stack([self._weights, np.zeros(len(root))]),
                self._steady_sky(),
                listed.steering[:, listed.flaring] * root.astype(data.half.dtype),
                self.points.flare,
                self._no_vectors if self._interferers is None else self._interferers,
            )
            self._census = self._census or self._moments(scene.live, scene)
            mean = np.vecdot(self._shares(), self._weights)
            self._scene = replace(scene, by_range=ratio(scene.by_range, mean[:, None]))
        return self._scene

    def fused(self) -> tuple[Array, Energies]:
        """The three planes of `kernels.fuse`, and their energies."""
        if self._planes is None:
            self._planes = empty_half(self._data.scale.shape, self.points.antenna_enu_m.dtype, 3)
            self._reserve("planes", self._planes)
        if self._energies is None:
            scene = self.scene()
            energy, entries, interference = kernels.fuse(scene, self._planes)
            entries = np.where(self._data.graded[:, None], self._data.row_entries, entries)
            offset = self._deviance_offset(ratio(energy.sum(axis=1), entries.sum(axis=1)))
            count = scene.foreign.any(axis=2).sum(axis=1)
            self._energies = Energies(energy, entries, offset, interference, count)
        return self._planes, self._energies

    def _changed(self) -> None:
        self._scene = self._energies = None

    def _reserve(self, name: str, array: Array) -> None:
        if not self._reserved[name] and self._resources.reserve(array.nbytes):
            self._reserved[name] = array.nbytes

    def _steady_sky(self) -> Array:
        if self._steady is None:
            points = self._listed
            if self.galaxy is None:
                self._steady = np.zeros_like(self._data.load().half)
            else:
                self._steady = self.galaxy.covariance(points)
            power = points.apparent.power * ~points.flaring
            kernels.add_points(self._steady, points.steering, power)
            self._reserve("steady", self._steady)
        return self._steady

    def _deviance_offset(self, per_entry: Array) -> Array:
        """The deviance is against no sky at all, with a variance of its own in each range."""
        assert self._census is not None
        null = ratio(self._census.data, self._census.baselines)
        relative = ratio(per_entry[:, None], null * self.scene().by_range[:, :-1])
        logarithm = np.log(relative, where=relative > 0, out=np.zeros(relative.shape))
        return np.asarray(np.vecdot(self._shares(), logarithm))

    def _shares(self) -> Array:
        """(row, range): the share of the baselines in use."""
        assert self._census is not None
        count = self._census.baselines * self.baselines.sample().stands_for
        return ratio(count, count.sum(axis=1, keepdims=True))

    def _moments(self, gain: Array, scene: Scene | None = None) -> Moments:
        padded = kernels.moments(scene or self.scene(), gain, self.baselines.sample().places)
        return Moments(*(sums[:, :-1] for sums in padded))

    def _range_weights(self) -> Array:
        """(row, range): they turn sums over the sample into weighted sums over all baselines."""
        return np.asarray(self.scene().by_range[:, :-1] * self.baselines.sample().stands_for)

    def _fit_flare(self, moments: Moments) -> tuple[Array, Array]:
        return fit_flare(moments.gram, self._range_weights())

    def _fit_interferers(self, gain: Array, moments: Moments) -> Array:
        # A low source reaches the antennas as unevenly as a transmitter, and may be taken for one.
        high = self.points.apparent.direction[..., 2:] > LOW_SOURCE_SINE
        gain = gain.astype(self.points.steering.dtype)
        responses = self.points.steering * gain[:, None, :] * high
        sky_energy = 2 * np.vecdot(moments.gram[..., 0, 0], self._range_weights())
        return interferers.fit(self.scene(), gain, responses, sky_energy)
