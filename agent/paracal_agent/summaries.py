"""What an agent tells the center about each row: its powers, its own gains and its errors."""

import numpy as np

from paracal_agent.block import Block
from paracal_agent.examination import brightest_peaks
from paracal_agent.sky.real import RealSky
from paracal_agent.sky_steps import faintest_share, noise_bias, sky_images
from paracal_common.model.gain_model import SmoothGains
from paracal_common.model.signal_model import ratio, squared_modulus
from paracal_common.steps.levels import Levels
from paracal_common.steps.messages import (
    ErrorSums,
    FinishRequest,
    FinishResponse,
    FreeGains,
    OpenSolveRequest,
    OpenSolveResponse,
    OwnGainsResponse,
)

# Shorter baselines see the antennas' coupling as much as the sky.
_LONG_WAVELENGTHS = 1.0


def opening(block: Block) -> OpenSolveResponse:
    data = block.data
    live = data.power > 0
    log_power = np.log10(data.power, where=live, out=np.zeros(live.shape))
    log_power -= ratio(log_power.sum(axis=1), live.sum(axis=1))[:, None]
    return OpenSolveResponse(
        log_power=np.where(live, log_power, np.nan).astype(np.float16),
        coherence=ratio(data.row_energy.sum(axis=1), data.row_entries.sum(axis=1)),
        invalid_entries=data.invalid_entries,
    )


def _free_gains(block: Block) -> FreeGains:
    evaluation = block.evaluation
    precision = np.sqrt(evaluation.weight)
    largest = precision.max(axis=1)
    return FreeGains(
        ratio(evaluation.weighted_shape, evaluation.weight),
        ratio(precision, largest[:, None]).astype(np.float16),
        largest / np.sqrt(evaluation.fit.self_noise),
    )


def own_gains(block: Block) -> OwnGainsResponse:
    evaluation = block.evaluation
    weight = evaluation.subband_weight * block.used
    energies = evaluation.data_pass.energies
    gains = _free_gains(block)
    return OwnGainsResponse(
        gains=gains,
        subbands=evaluation.fit,
        antenna_excess=weight @ (energies.data - block.thermal_rows(energies)),
        antenna_model=block.used.astype(float) @ (evaluation.weight * squared_modulus(gains.gain)),
        faintest_share=faintest_share(block) if block.nominal.exact else np.ones(len(weight)),
        misfit=block.misfit(evaluation),
        distance=float(
            np.vecdot(evaluation.weight, squared_modulus(gains.gain - block.shape))[block.used].sum(
                dtype=float
            )
        ),
    )


def finish(
    block: Block, smooth: SmoothGains | None, request: FinishRequest, opened: OpenSolveRequest
) -> FinishResponse:
    evaluation = block.evaluation
    of_sources = np.zeros((0, 0)), np.zeros((0, 0))
    if len(request.parameters):
        derivatives = evaluation.fitted_pass().derivatives(
            request.parameters, block.sampled_baselines
        )
        sampled = evaluation.subband_weight * block.curvature_weight
        of_sources = derivatives.information_and_scatter(sampled, evaluation.fit.inflation)
    information = scatter = None
    if smooth is not None:
        weight = evaluation.weight * block.used[:, None].astype(float)
        information = smooth.curvature(weight)
        scatter = smooth.curvature(weight * evaluation.fit.self_noise[:, None])
    noise = block.noise_estimate()
    if opened.options.noise_correction:
        noise = np.maximum(noise + noise_bias(block)[:, None], 0)
    noise[~block.data.measured_power] = np.nan
    located = np.flatnonzero(request.located[block.subbands])
    peaks = np.zeros((len(noise), 3), np.float16)
    if len(located):
        peaks[located] = brightest_peaks(block, located)
    images: tuple[Levels, ...] = ()
    if request.image_subband in range(block.subbands.start, block.subbands.stop):
        assert request.image_subband is not None and request.image_grid is not None
        images = sky_images(block, request.image_subband - block.subbands.start, request.image_grid)
    return FinishResponse(
        noise_power=noise.astype(block.antenna_enu_m.dtype),
        gains=_free_gains(block) if smooth is None else None,
        subbands=evaluation.fit,
        sums=ErrorSums(information, scatter, *of_sources),
        images=images,
        peaks=peaks,
        long_baselines=block.sky.long_baseline_fit(block.whitened_gain, _LONG_WAVELENGTHS)
        if isinstance(block.sky, RealSky)
        else None,
    )
