"""Score and Fisher information under a real sky: the points' unknowns, then the templates'."""

import numpy as np

from paracal_agent.baselines import Baselines
from paracal_agent.kernels import kernels
from paracal_agent.kernels.halves import Scene
from paracal_agent.sky.derivatives import SourceDerivatives, inner_products
from paracal_agent.sky.model import Points
from paracal_common.arrays import Array
from paracal_common.model.signal_model import N_PARAMETERS, N_TEMPLATES, template_rates


class RealDerivatives(SourceDerivatives):
    def __init__(
        self,
        points: Points,
        gain: Array,
        parameters: Array,
        sampled_baselines: int,
        scene: Scene,
        baselines: Baselines,
        templates: Array | None,
    ) -> None:
        """`templates` are (row, template, ...) halves, or None for a sky without a map."""
        self._scene, self._baselines, self._templates = scene, baselines, templates
        super().__init__(points, gain, parameters, sampled_baselines)

    def _chain_rule(self, parameters: Array) -> tuple[Array, Array, Array]:
        local, parameter, rates = super()._chain_rule(parameters)
        points = self._points
        if points.nominal.diffuse is None:
            return local, parameter, rates
        source, column = np.divmod(parameters, N_PARAMETERS)
        own = np.flatnonzero(source == points.nominal.diffuse.source)
        by_template = template_rates(points.nominal, points.sources)[:, column[own]]
        templates = self._of_points + np.arange(N_TEMPLATES)
        return (
            np.concatenate([local, *[templates] * len(own)]),
            np.concatenate([parameter, np.repeat(own, N_TEMPLATES)]),
            np.hstack([rates, by_template.reshape(len(rates), -1)]),
        )

    def _local_score(self) -> Array:
        residual, _, of_templates = kernels.leftover(self._scene, self._gain, self._templates)
        responses = self._points.steering * self._gain[:, None, :]
        seen = kernels.multiply(residual, None, responses.conj())
        return np.hstack([self._point_scores(seen * responses), of_templates])

    def _local_information(self, rows: Array) -> Array:
        scene, baselines = self._scene, self._baselines
        thinning = max(len(baselines.sample().places) // max(self._sampled_baselines, 1), 1)
        sample = baselines.sample(thinning if self._sampled_baselines else 1)
        weight = scene.by_range[rows, :-1] * sample.stands_for
        weight = weight.astype(scene.data.dtype).take(scene.range_of.take(sample.places), axis=1)
        if scene.weight is not None:
            weight *= scene.weight[rows].reshape(len(rows), -1).take(sample.places, axis=1)
        templates = self._templates
        if templates is not None and len(rows) < len(templates):
            templates = templates[rows]
        return inner_products(self._columns(rows, sample.places, np.sqrt(weight), templates))

    @property
    def _n_local(self) -> int:
        return super()._n_local + N_TEMPLATES * (self._templates is not None)
