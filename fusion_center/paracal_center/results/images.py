"""Images of one row, for the report."""

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.thresholding import square_grid
from paracal_common.model.signal_model import Sources, apparent_sky
from paracal_common.solution.slot_result import SkyImages
from paracal_common.steps.levels import Levels
from paracal_common.steps.messages import SkyGrid

# Pixels on each side of the middle one. More would add to every solution's size.
_HALF_WIDTH = 48
# A patch has this many pixels across a beam.
_PIXELS_PER_BEAM = 4


def image_grid(band: Band, sources: Sources, row: int) -> SkyGrid:
    """The whole sky; or, if a beam would be smaller than a pixel, a patch around the reference."""
    beam, centre, pixel = float(band.beam[row]), np.zeros(2), 1 / _HALF_WIDTH
    if beam < pixel and band.nominal.diffuse is None:
        centre = band.nominal.direction_lm[row, band.nominal.owner == sources.reference][0]
        pixel = beam / _PIXELS_PER_BEAM
    return SkyGrid(centre, pixel, _HALF_WIDTH, np.zeros((1, 2)), 1.0)


def sky_images(band: Band, sources: Sources, planes: tuple[Levels, ...], row: int) -> SkyImages:
    """`planes` are as the agent made them on `image_grid`."""
    grid, sky = (
        image_grid(band, sources, row),
        apparent_sky(band.nominal.take(np.array([row])), sources),
    )
    first_point = np.searchsorted(sky.owner, np.arange(len(sources.parameters)))
    pixels = grid.centre_lm + square_grid(grid.pixel * _HALF_WIDTH, _HALF_WIDTH)
    visible = np.sum(pixels**2, axis=1) < 1
    before, after, residual = (
        np.where(visible, plane.values() - plane.step / 2, np.nan)
        .reshape(-1, 2 * _HALF_WIDTH + 1)
        .astype(np.float16)
        for plane in planes
    )
    return SkyImages(
        float(band.frequency_hz[row]),
        before,
        after,
        sky.direction[0, first_point, :2],
        after - residual,
        residual,
        (float(grid.centre_lm[0]), float(grid.centre_lm[1])),
        grid.pixel * _HALF_WIDTH,
    )
