"""A close look at the residual of a few rows, for the verdict and the diagnoses."""

import numpy as np

from paracal_agent.block import Block
from paracal_agent.dictionary import gridded_image
from paracal_agent.kernels.halves import on_ring, unpack
from paracal_agent.sky.interferers import bulk_variance, left_by_free_sources
from paracal_agent.sky.real import RealSky
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.signal_model import phasors, ratio, squared_modulus
from paracal_common.steps.messages import ExamineRequest, ExamineResponse

# A peak is located on this many pixels on each side of the zenith, which reach just past the
# horizon: to a degree in azimuth, and within the beam of any station.
_HALF_WIDTH = 64
_REACH = 1.05
# Beside a residual of this many times the stated noise, it does not matter if that is overstated.
_FAR_OVER_NOISE = 20.0


def examine(block: Block, request: ExamineRequest) -> ExamineResponse:
    rows, suspects = np.flatnonzero(request.subbands[block.subbands]), request.suspects
    placed = np.zeros((2, len(suspects), len(block.antenna_enu_m)))
    if len(rows) and len(suspects):
        placed = _placed_elsewhere(block, rows, suspects)
    if request.least_saving is not None:
        placed = np.any(placed[1] > request.least_saving * placed[0], axis=1).astype(float)
    if len(suspects) or not len(rows):
        return ExamineResponse(0.0, 0.0, 0.0, placed)
    if not isinstance(block.sky, RealSky):
        raise InputError("Only a real sky is compared with having none.")
    energies = block.evaluation.data_pass.energies
    entries, count = energies.row_entries[rows], np.asarray(energies.interferers)[rows]
    per_entry = ratio(block.n_samples[rows], entries)
    residual = per_entry * block.evaluation.fit.residual[rows]
    bulk, near = residual.copy(), rows[residual < _FAR_OVER_NOISE]
    if len(near):
        found = map(bulk_variance, unpack(block.residual(near)), block.sky.weights(near))
        bulk[residual < _FAR_OVER_NOISE] = block.n_samples[near] * list(found)
    without_sky = per_entry @ left_by_free_sources(block.sky.scene().take(rows), count + 1)
    return ExamineResponse(float(bulk.sum()), float(residual.sum()), float(without_sky), placed)


def brightest_peaks(block: Block, rows: Array) -> Array:
    """(row, 3): l and m of what the sky model lacks most, and its share of the residual."""
    points, peaks = block.sky.points, np.zeros((len(rows), 3))
    residuals, pixel = block.residual(rows, less="none"), _REACH / _HALF_WIDTH
    level = points.antenna_enu_m * np.array([1, 1, 0], points.antenna_enu_m.dtype)
    weights = on_ring(block.sky.weights(rows))
    for peak, row, residual, weight in zip(peaks, rows[:, None], residuals, weights, strict=True):
        seen = residual[None], phasors(np.angle(block.shape[row])), points.wavenumbers[row], level
        image = gridded_image(*seen, np.zeros(2), pixel, _HALF_WIDTH)
        north, east = np.unravel_index(image.argmax(), image.shape)
        energy = 4 * float(
            ratio(residual[:, 0] ** 2 + residual[:, 1] ** 2, weight).sum() * weight.sum()
        )
        peak[:] = (
            (east - _HALF_WIDTH) * pixel,
            (north - _HALF_WIDTH) * pixel,
            ratio(image.max() ** 2, energy),
        )
    return peaks


def _placed_elsewhere(block: Block, rows: Array, suspects: Array) -> Array:
    """(2, suspect, place): the χ² that it leaves at its own place, and how much less at another.

    A baseline that is short at either place is weighted down at both.
    """
    weight, model = block.sky.weights(rows), block.sky.covariance(rows)
    data = ratio(unpack(block.weighted_data(rows, "widespread")), weight)[:, suspects]
    there = ratio(weight, weight.max(axis=(1, 2), keepdims=True))
    here = weight[:, suspects] * block.evaluation.subband_weight[rows, None, None].astype(
        weight.dtype
    )
    expected = model * block.whitened_gain[rows, None, :].conj()
    own = expected[:, suspects]
    at_own = ratio(
        squared_modulus((here * data * own.conj()) @ there.mT),
        (here * squared_modulus(own)) @ there.mT,
    )
    at_other = ratio(
        squared_modulus((here * data) @ (there * expected).conj().mT),
        here @ (there * squared_modulus(expected)).mT,
    )
    left = (here * squared_modulus(data)) @ there.mT - at_own
    return np.stack([left.sum(axis=0), (at_other - at_own).sum(axis=0)])
