"""An agent's side of the source and noise estimation (Algorithm 1.3), for one block."""

import numpy as np

from paracal_agent.block import Block
from paracal_agent.dictionary import beam_correlations, gridded_image, images_along_tracks
from paracal_agent.kernels.halves import as_half, unpack
from paracal_agent.sky.points import PointPass
from paracal_common.arrays import Array
from paracal_common.model.signal_model import (
    SHIFT,
    phasors,
    ratio,
    squared_modulus,
    steering,
    unit_vectors,
)
from paracal_common.steps.levels import Levels, round_up
from paracal_common.steps.messages import Sector, SkyGrid, SourceStepResponse

# Past this many antennas an exact image would cost more than several passes over the data.
_EXACT_IMAGE_ANTENNAS = 128
# The median of the paper's noise correction has settled with this many directions.
_NOISE_DIRECTIONS = 200
# A calibrator should stand out in a row if it is this significant, and this bright beside the best.
_PROMINENT_SIGMA = 6.0
_PROMINENT_SHARE = 0.2


def source_step(block: Block, parameters: Array, want_information: bool) -> SourceStepResponse:
    evaluation = block.evaluation
    derivatives = evaluation.fitted_pass().derivatives(parameters, block.sampled_baselines)
    sampled = evaluation.subband_weight * block.curvature_weight
    return SourceStepResponse(
        score=derivatives.score(evaluation.subband_weight * block.used),
        information=derivatives.information(sampled) if want_information else None,
        misfit=block.misfit(evaluation),
        noise_residual=block.noise_change(),
    )


def faintest_share(block: Block) -> Array:
    """(subband,): the least measured over modelled power, among the prominent calibrators."""
    evaluation = block.evaluation
    assert isinstance(evaluation.data_pass, PointPass)
    seen = evaluation.data_pass.beams
    squared = 1.0 if evaluation.factor is None else evaluation.factor[:, None] ** 2
    responses = seen.points.steering * seen.gain[:, None, :]
    own = block.sky.points.apparent.owner[:, None] == np.arange(block.nominal.n_calibrators)
    modelled = np.vecdot(seen.model.conj(), responses * seen.gain.conj()[:, None, :])
    measured = np.vecdot(seen.data.conj(), responses)
    # Each calibrator's overlap with the whole model, and with the data.
    modelled, measured = ((beams.real * seen.power) @ own for beams in (modelled, measured))
    modelled, measured = modelled * squared**2, measured * squared
    significant = modelled * evaluation.subband_weight[:, None] > 2 * _PROMINENT_SIGMA**2
    prominent = significant & (modelled > _PROMINENT_SHARE**2 * modelled.max(axis=1, keepdims=True))
    result: Array = np.where(prominent, ratio(measured, modelled), 1).min(axis=1)
    return result


def _weighted_residual(
    block: Block, subbands: Array, keep: int | None
) -> tuple[Array, Array, Array, Array]:
    """The residual's half and the whitened gains, and each subband's weight and column norm."""
    residual, gain = block.residual(subbands, keep), block.whitened_gain[subbands]
    parts = residual[:, :, :2].reshape(*gain.shape, -1)
    energy = 2 * np.vecdot(parts, parts).sum(axis=1, dtype=float)
    entries = block.data.row_entries[subbands].sum(axis=1)
    # A calibrator that is kept in the residual counts as noise here. That only lowers the weight.
    variance = np.maximum(ratio(energy, entries), 1 / block.n_samples[subbands])
    power = squared_modulus(gain).astype(float)
    live = np.count_nonzero(block.data.scale[subbands], axis=1)
    kept = ratio(entries, live * (live - 1))
    return residual, gain, 1 / variance, kept * (power.sum(axis=1) ** 2 - np.sum(power**2, axis=1))


def _rest_against_model(block: Block, subbands: Array) -> Array:
    """The calibrated data, less a point at the zenith, times the conjugate of the model.

    Each row of this half is scaled to unit energy.
    """
    data, model = unpack(block.weighted_data(subbands)), block.sky.covariance(subbands)
    gain = block.whitened_gain[subbands]
    height = phasors(np.outer(block.sky.points.wavenumbers[subbands], block.antenna_enu_m[:, 2]))
    gain *= height.astype(gain.dtype)
    outer = gain[:, :, None] * gain.conj()[:, None, :]
    rest, zenith = data * outer.conj(), block.sky.weights(subbands) * squared_modulus(outer)
    rest -= ratio(rest.real.sum(axis=(1, 2)), zenith.sum(axis=(1, 2)))[:, None, None] * zenith
    rest *= model.conj()
    rest = ratio(rest, np.linalg.norm(rest, axis=(1, 2), keepdims=True)).astype(model.dtype)
    return as_half(rest)


def correlate_sector(block: Block, subbands: Array, sector: Sector) -> tuple[Array, float]:
    """Σ Re(Vᴴ r) over subbands for each trial shift of one calibrator, and Σ ‖v‖²."""
    own = block.sky.points.apparent.owner == sector.source
    half, gain, weight, norm = _weighted_residual(block, subbands, sector.source)
    residual = unpack(half) * gain.conj()[:, :, None] * gain[:, None, :]
    trials = sector.shift_lm - block.sky.points.sources.parameters[sector.source, SHIFT]
    offsets = trials / block.nominal.relative_frequency[subbands, None, None] ** 2
    correlations = np.zeros(len(trials))
    for component in np.flatnonzero(own):
        direction_lm = block.sky.points.apparent.direction[subbands, component, None, :2] + offsets
        beams = beam_correlations(
            residual,
            block.sky.points.wavenumbers[subbands],
            direction_lm,
            block.sky.points.antenna_enu_m,
        )
        correlations += (weight * block.sky.points.apparent.unit_power[subbands, component]) @ beams
    power = block.sky.points.apparent.unit_power[subbands][:, own].sum(axis=1)
    return correlations, float(np.sum(weight * power**2 * norm))


def correlate_sky(block: Block, subbands: Array, grid: SkyGrid) -> tuple[Array, float]:
    """The same for a new source at each shift and pixel of an all-sky grid."""
    positions = block.sky.points.antenna_enu_m
    if grid.against_model:
        residual, gain = _rest_against_model(block, subbands), np.ones_like(block.shape[subbands])
        weight = norm = power = np.ones(len(subbands))
        positions = positions * np.array([1, 1, 0], positions.dtype)
    else:
        residual, gain, weight, norm = _weighted_residual(block, subbands, None)
        power = block.nominal.spectrum(block.sky.points.sources.reference)[subbands]
    wavenumbers, frequency = block.sky.points.wavenumbers, block.nominal.relative_frequency
    gain = gain * np.sqrt(weight * power)[:, None]
    tracks = images_along_tracks(
        residual, gain, wavenumbers[subbands], frequency[subbands], positions, grid
    )
    return tracks.ravel(), float(np.sum(weight * power**2 * norm))


def noise_bias(block: Block) -> Array:
    """(subband,): σʳ - mean(σ̌), the paper's correction, as a median over spread directions."""
    index = np.arange(_NOISE_DIRECTIONS)
    spiral = np.sqrt((index + 0.5) / len(index)) * np.exp(1j * index * np.pi * (3 - np.sqrt(5)))
    subbands = np.arange(len(block.shape))
    direction_lm = np.tile(np.column_stack([spiral.real, spiral.imag]), (len(subbands), 1, 1))
    amplitude = ratio(1.0, block.data.scale)
    residual = unpack(block.residual(subbands))
    residual = residual * amplitude[:, :, None] * amplitude[:, None, :]
    beams = beam_correlations(
        residual, block.sky.points.wavenumbers, direction_lm, block.antenna_enu_m
    )
    return ratio(np.median(beams, axis=1), np.count_nonzero(amplitude, axis=1))


def sky_images(block: Block, subband: int, grid: SkyGrid) -> tuple[Levels, ...]:
    """(m, l) mean coherence toward each pixel: of raw data, calibrated data and the residual."""
    rows, points = np.array([subband]), block.sky.points
    data, residual = block.weighted_data(rows, "none"), block.residual(rows, less="none")
    halves = np.concatenate([data, data, residual]).astype(np.float32)
    gains = phasors(np.outer([0, 1, 1], np.angle(block.shape[subband])).astype(np.float32))
    gains /= np.sqrt(max(int(block.data.row_entries[subband].sum()), 1))
    wavenumber, positions = points.wavenumbers[rows], points.antenna_enu_m.astype(np.float32)
    axis = np.arange(-grid.half_width, grid.half_width + 1) * grid.pixel
    direction_lm = grid.centre_lm + np.stack(np.meshgrid(axis, axis), axis=-1)
    visible = np.sum(direction_lm**2, axis=-1) <= 1
    images = np.zeros((len(halves), *visible.shape), np.float32)
    if len(positions) <= _EXACT_IMAGE_ANTENNAS:
        toward = steering(wavenumber, unit_vectors(direction_lm[None, visible]), positions)
        matrices = unpack(halves) * gains.conj()[:, :, None] * gains[:, None, :]
        images[:, visible] = np.vecdot(toward, toward @ matrices.mT).real
    else:
        for image, half, gain in zip(images, halves[:, None], gains[:, None], strict=True):
            whole = gridded_image(
                half, gain, wavenumber, positions, grid.centre_lm, grid.pixel, grid.half_width
            )
            image[visible] = whole[visible]
    return tuple(round_up(image, float(image.min())) for image in images)
