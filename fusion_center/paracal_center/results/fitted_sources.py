"""The sources of a solve, as the solution reports them."""

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import Band
from paracal_center.fit.unknowns import sector_sigma
from paracal_common.arrays import Array
from paracal_common.model.signal_model import DIRECTION, GAIN, SHIFT, SLOPE
from paracal_common.solution.slot_result import FittedSources


def fitted_sources(band: Band, fit: Fit, shift_lm: Array, sigma: Array) -> FittedSources:
    """`sigma` is (source, parameter)."""
    sky, sources = band.problem.sky, fit.estimate.sources
    parameters, count = sources.parameters, len(sky.names)
    middle = band.nominal.direction_lm[len(band.rows) // 2]
    weight = np.abs(sky.power).max(axis=0) + np.finfo(float).tiny
    direction = parameters[:, DIRECTION].copy()
    for index in range(count):
        own = sky.owner == index
        direction[index] = np.average(middle[own], axis=0, weights=weight[own])
    sigma = sigma.copy()
    # A shift that was not fitted could be anywhere in its sector.
    sigma[:count, SHIFT] += ~fit.unknown[:count, SHIFT] * sector_sigma(band)
    sigma[sources.reference] = 0
    return FittedSources(
        name=(*sky.names, *(f"weak {rank + 1}" for rank in range(len(parameters) - count))),
        listed=np.arange(len(parameters)) < count,
        direction_lm=direction,
        shift_lm=shift_lm,
        shift_sigma=sigma[:, SHIFT],
        directional_gain=parameters[:, GAIN],
        directional_gain_sigma=sigma[:, GAIN],
        spectral_slope=parameters[:, SLOPE],
        significance=parameters[:, GAIN] / fit.power_sigma,
    )
