"""The mono-wavelength and the constrained multi-wavelength Cramér-Rao bound."""

from dataclasses import dataclass, fields

import numpy as np

from paracal.bounds.constraints import band_jacobian
from paracal.bounds.fisher import generalised_inverse, subband_information
from paracal.simulation import Errors, Truth
from paracal_common.arrays import Array
from paracal_common.errors import InputError


@dataclass(frozen=True)
class Bounds:
    """The least RMS errors of an unbiased estimate from one time slot."""

    multi_wavelength: Errors
    """Under the laws that tie the subbands together. Arrays have a leading pol axis."""
    mono_wavelength: Errors
    """From each subband alone. Every array has leading (pol, subband) axes."""


@dataclass(frozen=True)
class _Subband:
    """What is left of a subband's information once its noise powers are eliminated."""

    information: Array
    noise_variance: Array
    """(antenna,), were every other parameter known."""
    noise_coupling: Array
    """(antenna, parameter): how errors in the other parameters leak into the noise powers."""


def bound(truth: Truth) -> Bounds:
    """Both bounds, with the weak sources' powers, directions and shifts as nuisance parameters."""
    n_antennas = len(truth.antenna_enu_m)
    if n_antennas * (n_antennas - 1) < 2 * n_antennas - 1 + 3 * (len(truth.directional_gain) - 1):
        raise InputError(
            "There is no bound: a subband has more unknowns than baselines can measure. "
            "Use more antennas or fewer sources."
        )
    multi, mono = zip(*(_bound_polarisation(truth, x) for x in range(len(truth.gain))), strict=True)
    return Bounds(_stack(list(multi)), _stack(list(mono)))


def _bound_polarisation(truth: Truth, polarisation: int) -> tuple[Errors, Errors]:
    subbands = range(len(truth.frequency_hz))
    jacobians = [band_jacobian(truth, polarisation, f) for f in subbands]
    band_information = np.zeros((jacobians[0].shape[1],) * 2)
    reduced, mono = [], []
    for f, jacobian in enumerate(jacobians):
        subband = _eliminate_noise(subband_information(truth, polarisation, f), truth)
        band_information += jacobian.T @ (jacobian.T @ subband.information).T
        covariance = generalised_inverse(subband.information)
        mono.append(_standard_errors(covariance, subband, truth, polarisation, f))
        reduced.append(subband)

    band_covariance = generalised_inverse(band_information)
    multi = _stack(
        [
            _standard_errors(j @ (j @ band_covariance).T, reduced[f], truth, polarisation, f)
            for f, j in enumerate(jacobians)
        ]
    )
    # Under the constraints, every subband gives the same shifts and directional gains.
    shared = Errors(multi.gain, multi.shift[0], multi.directional_gain[0], multi.noise_power)
    return shared, _stack(mono)


def _eliminate_noise(information: Array, truth: Truth) -> _Subband:
    """Schur complement of the noise powers, which no law ties across the band."""
    n = len(information) - len(truth.antenna_enu_m)
    noise_covariance = np.linalg.inv(information[n:, n:])
    coupling = noise_covariance @ information[n:, :n]
    rest = information[:n, :n] - information[:n, n:] @ coupling
    return _Subband(rest, np.diag(noise_covariance).copy(), coupling)


def _standard_errors(
    covariance: Array, subband: _Subband, truth: Truth, polarisation: int, f: int
) -> Errors:
    """Read the errors off the covariance of one subband's parameters."""
    gain = truth.gain[polarisation, f]
    n = 2 * len(gain)
    common_phase = np.concatenate([-gain.imag, gain.real]) / np.linalg.norm(gain)
    along = covariance[:n, :n] @ common_phase
    gain_variance = (
        np.diag(covariance)[:n]
        - 2 * common_phase * along
        + common_phase**2 * (common_phase @ along)
    )
    sources = np.sqrt(np.diag(covariance)[n:]).reshape(3, -1)[:, : truth.n_calibrators - 1]
    leaked = ((subband.noise_coupling @ covariance) * subband.noise_coupling).sum(axis=1)
    return Errors(
        gain=np.sqrt(gain_variance.reshape(2, -1).sum(axis=0)),
        shift=sources[1:].T * truth.relative_frequency(f) ** 2,
        directional_gain=sources[0],
        noise_power=np.sqrt(subband.noise_variance + leaked) / truth.noise_power[polarisation, f],
    )


def _stack(parts: list[Errors]) -> Errors:
    return Errors(*(np.stack([getattr(part, f.name) for part in parts]) for f in fields(Errors)))
