"""The turn that, given to every Y gain, calibrates the cross-hands too.

With `R_XY[i,j] = g_X[i] conj(g_Y[j] exp(jφ)) M_XY[i,j]`, that turn is `φ` itself.
"""

import numpy as np

from paracal._solutions import MAD_TO_SIGMA, usable_gains
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.medians import median
from paracal_common.solution.whole import Solution
from paracal_common.text import index_ranges

_LARGE_ERROR_DEG = 10.0
"""This much turns a sixth of Stokes U into V."""
_SMALLEST_ERROR_RAD = 1e-6
"""Keeps the weights finite."""
_OUTLIER_ERRORS = 4.0
"""A slot this far from the rest, in their scatter or its own error, is left out of the mean."""


def turn_for_series(name: str, solution: Solution, used: Array, remarks: list[str]) -> Array:
    """Return the (time, subband) turn for `gains.series_of`; zero where it is not measured."""
    if combined := solution.combined:
        gain = usable_gains(combined.gain, combined.flag)
        return turn_for_set(name, solution, used, gain, remarks)[None]
    phase, sigma = _as_stored(solution, used)
    needed = ~solution.flag[:, -1].all(axis=-1) & used[:, [-1]]
    return _checked(name, phase, sigma, needed, remarks)


def turn_for_set(
    name: str, solution: Solution, used: Array, gain: Array, remarks: list[str]
) -> Array:
    """Return the (subband,) turn that goes with the (pol, subband, antenna) `gains.one_set`."""
    phase, sigma = phase_of_set(solution, used, gain)
    needed = np.isfinite(gain[-1]).any(axis=-1)
    return np.asarray(_checked(name, phase[None], sigma[None], needed[None], remarks)[0])


def phase_of_set(solution: Solution, used: Array, gain: Array) -> tuple[Array, Array]:
    """Return the (subband,) phase for these gains and its error; NaN where it is not measured."""
    combined = solution.combined
    if combined and np.isfinite(combined.xy_phase_rad).any():
        return combined.xy_phase_rad, combined.xy_phase_sigma_rad
    return _mean_over_slots(*phases_of_slots(solution, used, gain))


def phases_of_slots(solution: Solution, used: Array, gain: Array) -> tuple[Array, Array]:
    """Return (time, subband) phases and errors, referred from each slot's gains to these."""
    phase, sigma = _as_stored(solution, used)
    for time in np.flatnonzero(np.isfinite(phase).any(axis=1)):
        ratio = usable_gains(solution.gain[time], solution.flag[time]) * gain.conj()
        x, y = np.nansum(np.exp(1j * np.angle(ratio)), axis=-1)
        phase[time] += np.where(x * y == 0, np.nan, np.angle(y * x.conj()))
    return phase, sigma


def _as_stored(solution: Solution, used: Array) -> tuple[Array, Array]:
    """Return new (time, subband) phases and errors, NaN unless both polarisations are used."""
    both = np.broadcast_to(used.sum(axis=1, keepdims=True) == 2, solution.time_unix_s.shape)
    phase = np.where(both, solution.extras.get("xy_phase_rad", np.nan), np.nan)
    sigma = np.where(np.isfinite(phase), solution.extras.get("xy_phase_sigma_rad", np.nan), np.nan)
    return phase, sigma


def _mean_over_slots(phase: Array, sigma: Array) -> tuple[Array, Array]:
    """Slots see nearly the same sky, so the mean's error is no less than their scatter or error."""
    sigma = np.maximum(np.nan_to_num(sigma, nan=np.pi), _SMALLEST_ERROR_RAD)
    sigma[np.isnan(phase)] = np.nan
    rough = np.angle(np.nansum(np.exp(1j * phase), axis=0))
    offset = np.angle(np.exp(1j * (phase - rough)))
    distance = abs(offset - median(offset, axis=0))
    scatter = MAD_TO_SIGMA * median(distance, axis=0)[0]
    weight = np.where(distance <= _OUTLIER_ERRORS * np.maximum(scatter, sigma), sigma**-2.0, 0)
    with np.errstate(invalid="ignore"):
        mean = rough + np.nansum(weight * offset, axis=0) / weight.sum(axis=0)
    return mean, np.maximum(scatter, np.fmin.reduce(sigma, axis=0))


def _checked(name: str, phase: Array, sigma: Array, needed: Array, remarks: list[str]) -> Array:
    known = np.isfinite(phase)
    if not (known & needed).any():
        raise InputError(
            f"{name} holds no X-Y phase for these gains: it is measured only from inputs with "
            "cross-hands, where both polarisations are solved and the sky model shows in them. "
            "Export without --xy-phase."
        )
    if (missing := needed & ~known).any():
        times, subbands = (index_ranges(np.flatnonzero(missing.any(axis))) for axis in (1, 0))
        slots = f" of time slots {times}" if len(phase) > 1 else ""
        remarks.append(
            f"The X-Y phase is not measured in the solution's subbands {subbands}{slots}. The "
            "cross-hands stay uncalibrated there."
        )
    error_deg = np.degrees(np.nan_to_num(sigma[known & needed], nan=np.pi, posinf=np.pi))
    if (large := error_deg > _LARGE_ERROR_DEG).any():
        remarks.append(
            f"The X-Y phase is uncertain by up to {error_deg.max():.0f}°, and by over "
            f"{_LARGE_ERROR_DEG:g}° for {large.mean():.0%} of the gains. Do not rely on the "
            "cross-hands there."
        )
    return np.where(known, phase, 0.0)
