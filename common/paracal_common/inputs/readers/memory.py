"""An `Observation` as an input, and the checks that it shares with observation files."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs import matrices
from paracal_common.inputs.elements import with_element
from paracal_common.inputs.overrides import with_options
from paracal_common.limits import MAX_CALIBRATOR_COMPONENTS
from paracal_common.model.listing import ListedSky, Listing, Site, Station, Visibilities
from paracal_common.model.observation import Observation
from paracal_common.read_options import Element, ReadOptions

Rows = Callable[[int, int, slice, slice], Array]
"""Given a time, a polarisation, subbands and rows, returns (subband, row, antenna)."""


class MemoryReader:
    """Reads from the caller's arrays, and never changes them."""

    def __init__(self, name: str, observation: Observation, options: ReadOptions) -> None:
        self._covariance = np.asarray(observation.covariance)
        self._conjugate = options.conjugate
        self.listing = describe(
            name,
            replace(observation, covariance=self._covariance),
            lambda time, pol, subbands, rows: self._covariance[time, pol, subbands, rows],
            options,
        )

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        polarisation = parallel_hand(self.listing.name, hands)
        block = self._covariance[time, polarisation][np.asarray(subbands, np.intp)]
        block = np.ascontiguousarray(block, block.dtype.newbyteorder("="))
        return matrices.visibilities(block, hands, conjugate=self._conjugate)


def parallel_hand(name: str, hands: tuple[int, int]) -> int:
    if hands[0] != hands[1]:
        raise InputError(f"{name}: an observation holds no cross-hands.")
    return hands[0]


def check_covariance(name: str, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> None:
    if len(shape) != 5 or shape[3] != shape[4]:
        raise InputError(
            f"{name}: 'covariance' has shape {shape}. Give it the axes (time, pol, subband, "
            "antenna, antenna)."
        )
    if dtype.kind != "c" or dtype.itemsize > 16:
        raise InputError(f"{name}: 'covariance' holds {dtype}. Store complex64 or complex128.")
    matrices.check_sizes(
        name, times=shape[0], polarisations=shape[1], subbands=shape[2], antennas=shape[3]
    )


def describe(
    name: str, observation: Observation, rows: Rows, options: ReadOptions, root: Path | None = None
) -> Listing:
    """Check an observation and list it. Its covariance is read only through `rows`."""
    covariance = observation.covariance
    check_covariance(name, covariance.shape, covariance.dtype)
    n_times, _, n_subbands, n_antennas, _ = covariance.shape
    frequency = _real(name, "frequency_hz", observation.frequency_hz, (n_subbands,))
    if frequency.min() < 0 or frequency.max() == 0:
        raise InputError(f"{name}: 'frequency_hz' is not positive. Give subband centres in Hz.")
    for key in ("n_samples", "reference_frequency_hz"):
        value = getattr(observation, key)
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"{name}: {key} is {value}. Give a positive number.")
    time = np.full((n_times, n_subbands), np.nan)
    if observation.time_unix_s is not None:
        time = _real(name, "time_unix_s", observation.time_unix_s, time.shape)
        if not matrices.is_unix_time(time).all():
            raise InputError(f"{name}: 'time_unix_s' is out of range. Give seconds since 1970.")
    middle = slice(n_subbands // 2, n_subbands // 2 + 1)
    if not matrices.is_hermitian(rows(0, 0, middle, slice(None))[0]):
        raise InputError(
            f"{name}: 'covariance' is not Hermitian. Fill both triangles, and check that the "
            "last two axes are antennas."
        )
    sampled = matrices.sample_rows(n_antennas)
    sample_digest, ends = np.empty(time.shape, np.uint32), []
    for index in range(n_times):
        hands = [rows(index, pol, slice(None), sampled) for pol in range(covariance.shape[1])]
        sample_digest[index] = list(map(matrices.sample_digest, *hands))
        if index in (0, n_times - 1):
            ends.append(hands[0])
    samples = np.concatenate(ends, axis=1)
    listing = Listing(
        name=name,
        format="observation",
        station=_station(name, observation, options),
        frequency_hz=frequency,
        time_unix_s=time,
        n_samples=float(observation.n_samples),
        double_precision=covariance.dtype.itemsize == 16,
        digest=np.array(
            [matrices.digest(*parts) for parts in zip(samples, frequency, time.T, strict=True)]
        ),
        sample_digest=sample_digest,
        reference_frequency_hz=observation.reference_frequency_hz,
        sky=observation.sky and _sky(name, observation.sky, n_subbands),
    )
    return with_options(listing, options, root)


def _real(name: str, key: str, values: Array, shape: tuple[int, ...]) -> Array:
    array = np.asarray(values)
    if array.shape != shape:
        raise InputError(f"{name}: '{key}' has shape {array.shape}. Give it the shape {shape}.")
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"{name}: '{key}' holds values that are not finite and real. Mend them.")
    return array.astype(np.float64)


def _station(name: str, observation: Observation, options: ReadOptions) -> Station:
    _, n_pols, _, n_antennas, _ = observation.covariance.shape
    sited = observation.site is not None or options.site is not None
    names = observation.antenna_names
    if names is not None and len(names) != n_antennas:
        raise InputError(f"{name}: has {len(names)} antenna names. Give {n_antennas}.")
    site = None if observation.site is None else Site(*map(float, observation.site))
    if site and not (abs(site.latitude_deg) <= 90 and np.isfinite(site).all()):
        raise InputError(f"{name}: its site is not on Earth. Check latitude and longitude.")
    element, rotation = observation.element, observation.rotation_deg
    if element not in (None, *get_args(Element)):
        raise InputError(
            f"{name}: its element is {element!r:.40}. Give one of {', '.join(get_args(Element))}."
        )
    if rotation is not None and not abs(rotation) <= 360:
        raise InputError(f"{name}: rotation_deg is {rotation}. Give degrees within ±360.")
    if element is None and sited and observation.time_unix_s is not None and not observation.sky:
        element = "dipole"
    station = Station(
        name="",
        antenna_names=tuple(map(str, range(n_antennas) if names is None else names)),
        antenna_enu_m=_real(name, "antenna_enu_m", observation.antenna_enu_m, (n_antennas, 3)),
        polarisations=("X", "Y")[:n_pols],
        site=site,
    )
    return with_element(station, element, rotation)


def _sky(name: str, sky: ListedSky, n_subbands: int) -> ListedSky:
    names = tuple(map(str, sky.name))
    if not 0 < len(names) <= MAX_CALIBRATOR_COMPONENTS:
        raise InputError(
            f"{name}: its sky lists {len(names)} calibrators. List at least one, and no more "
            f"than the limit of {MAX_CALIBRATOR_COMPONENTS}."
        )
    direction = _real(name, "sky/direction_lm", sky.direction_lm, (len(names), 2))
    power = _real(name, "sky/power", sky.power, (n_subbands, len(names)))
    if power.min() < 0:
        raise InputError(f"{name}: 'sky/power' has negative values. Give powers, not decibels.")
    below = np.hypot(*direction.T) > 1
    if below.any():
        raise InputError(
            f"{name}: calibrator {names[below.argmax()]!r} is not above the horizon "
            "(l² + m² > 1). Correct 'sky/direction_lm', or take the source out."
        )
    return ListedSky(names, direction, power)
