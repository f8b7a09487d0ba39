"""Score and Fisher information under a real sky: the points' unknowns, then the templates'."""

import numpy as np

from paracal_agent.sky.baseline_sample import BaselineSample
from paracal_agent.sky.derivatives import Beams, PointDerivatives, inner_products, on_baselines
from paracal_common.arrays import Array
from paracal_common.model.signal_model import N_PARAMETERS, N_TEMPLATES, template_rates


class RealDerivatives(PointDerivatives):
    def __init__(
        self, beams: Beams, parameters: Array, sample: BaselineSample, templates: Array | None
    ) -> None:
        """`templates` is (row, template, antenna, antenna), or None for a sky without a map."""
        self._sample, self._templates = sample, templates
        super().__init__(beams, parameters, 0)

    def _chain_rule(self, parameters: Array) -> tuple[Array, Array, Array]:
        local, parameter, rates = super()._chain_rule(parameters)
        points = self._beams.points
        if points.nominal.diffuse is None:
            return local, parameter, rates
        source, column = np.divmod(parameters, N_PARAMETERS)
        own = np.flatnonzero(source == points.nominal.diffuse.source)
        by_template = template_rates(points.nominal, points.sources)[:, column[own]]
        first = 3 * len(points.apparent.owner)
        return (
            np.r_[local, np.tile(first + np.arange(N_TEMPLATES), len(own))],
            np.r_[parameter, np.repeat(own, N_TEMPLATES)],
            np.hstack([rates, by_template.reshape(len(rates), -1)]),
        )

    def _local_score(self) -> Array:
        beams, of_points = self._beams, super()._local_score()
        if self._templates is None:
            return of_points
        assert beams.weighted_data is not None and beams.weighted_model is not None
        outer = beams.gain[:, :, None] * beams.gain.conj()[:, None, :]
        residual = beams.weighted_data - outer * beams.weighted_model
        residual *= outer.conj()
        real, rows = beams.power.dtype, len(residual)
        templates = self._templates.view(real).reshape(rows, N_TEMPLATES, -1)
        return np.hstack(
            [of_points, (templates @ residual.view(real).reshape(rows, -1, 1))[..., 0]]
        )

    def _local_information(self, rows: Array) -> Array:
        beams, sample = self._beams, self._sample
        if not len(rows):
            size = 3 * beams.power.shape[1] + N_TEMPLATES * (self._templates is not None)
            return np.zeros((0, size, size))
        assert beams.weight is not None
        root = np.sqrt(sample.of(beams.weight)[rows] * sample.stands_for)
        responses, phase_rates = self._responses(rows)
        columns = on_baselines(
            responses, phase_rates, beams.power[rows], sample.first, sample.second, root
        )
        if self._templates is not None:
            seen = (root * sample.fringes(beams.gain[rows]))[:, None]
            columns = np.concatenate([columns, sample.of(self._templates)[rows] * seen], axis=1)
        return inner_products(columns)
