"""Lay a solution out in HDF5. The number of datasets does not grow with the number of slots."""

import json
from collections.abc import Iterable

import h5py
import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Origin, Station
from paracal_common.solution.layout import (
    EXTRA_ARRAYS,
    IMAGE_PLANES,
    ORIGIN_ARRAYS,
    SLOT_ARRAYS,
    SLOT_FIGURES,
    SOURCE_ARRAYS,
)
from paracal_common.solution.whole import Solution

_CHUNK_BYTES = 2**19


class FaultCodes:
    """Faults are stored as indices into `fault_text`, whose entry 0 is empty."""

    def __init__(self) -> None:
        self._codes = {"": 0}

    def encode(self, faults: Array) -> Array:
        codes = (self._codes.setdefault(fault, len(self._codes)) for fault in faults.flat)
        return np.fromiter(codes, np.int32, faults.size).reshape(faults.shape)

    def store(self, file: h5py.File) -> None:
        put(file, "fault_text", _texts(self._codes))


def store_solution(file: h5py.File, solution: Solution) -> None:
    store_outline(file, solution)
    faults = FaultCodes()
    for name, column in SLOT_ARRAYS.items():
        values = getattr(solution, name)
        put(file, name, faults.encode(values) if column.dtype is object else values)
    faults.store(file)
    _store_residuals(file.create_group("slots/residuals", track_order=True), solution)


def store_outline(file: h5py.File, solution: Solution) -> None:
    """Store all but the slots' arrays and residuals, which a `SlotWriter` may have stored."""
    file.attrs.update(
        reference_frequency_hz=solution.reference_frequency_hz,
        paracal_version=solution.paracal_version,
        options=json.dumps(solution.options),
        inputs=json.dumps(solution.inputs),
        verdict=solution.verdict,
        partial=solution.partial,
        reasons=json.dumps(solution.reasons),
        job_reasons=json.dumps(solution.job_reasons),
        warnings=json.dumps(solution.warnings),
        converged=solution.converged,
        rounds=solution.rounds,
        solve_seconds=solution.solve_seconds,
        data_bytes=solution.data_bytes,
        wire_bytes=solution.wire_bytes,
    )
    _store_station(file.create_group("station"), solution.station)
    put(file, "frequency_hz", solution.frequency_hz)
    put(file, "time_unix_s", solution.time_unix_s)
    for name, extra in solution.extras.items():
        put(file, name, np.asarray(extra, EXTRA_ARRAYS[name].dtype))
    put(file, "sources/name", _texts(solution.sources.name))
    for name in ("listed", "present", *SOURCE_ARRAYS):
        put(file, f"sources/{name}", getattr(solution.sources, name))
    for name in SLOT_FIGURES:
        put(file, f"slots/{name}", getattr(solution.slots, name))
    for name in ("reasons", "notes"):
        remarks = getattr(solution.slots, name)
        put(file, f"slots/{name}/count", np.vectorize(len, otypes=[int])(remarks))
        put(file, f"slots/{name}/text", _texts(text for slot in remarks.flat for text in slot))
    _store_images(file.create_group("slots/images"), solution)


def _store_station(group: h5py.Group, station: Station) -> None:
    known = {
        "name": _storable(station.name),
        "antenna_set": station.antenna_set,
        "rcu_mode": station.rcu_mode,
        "clock_mhz": station.clock_mhz,
        "site": station.site and np.array(station.site, float),
        "element": station.element,
        "dipole_azimuth_deg": station.dipole_azimuth_deg or None,
    }
    group.attrs.update({key: value for key, value in known.items() if value is not None})
    put(group, "antenna_names", _texts(station.antenna_names))
    put(group, "antenna_enu_m", station.antenna_enu_m)
    put(group, "polarisations", _texts(station.polarisations))
    for name in ("rcu", "flagged"):
        if (values := getattr(station, name)) is not None:
            put(group, name, values)
    if station.origin is not None:
        _store_origin(group.create_group("origin"), station.origin)


def _store_origin(group: h5py.Group, origin: Origin) -> None:
    group.attrs.update(
        format=origin.format,
        telescope=_storable(origin.telescope),
        conjugated=origin.conjugated,
        integration_s=origin.integration_s,
    )
    if origin.x_azimuth_deg is not None:
        group.attrs["x_azimuth_deg"] = origin.x_azimuth_deg
    if origin.correlation_orders:
        group.attrs["correlation_orders"] = " ".join(origin.correlation_orders)
    put(group, "antenna_names", _texts(origin.antenna_names))
    for name, dtype in ORIGIN_ARRAYS.items():
        put(group, name, np.asarray(getattr(origin, name), dtype))


def _store_residuals(group: h5py.Group, solution: Solution) -> None:
    slots = solution.slots.residuals
    for name in dict.fromkeys(name for slot in slots.flat for name in slot):
        parts = [np.reshape(slot.get(name, ()), (-1, 4)) for slot in slots.flat]
        put(group, f"{name}/count", np.reshape([len(part) for part in parts], slots.shape))
        put(group, f"{name}/rows", np.concatenate(parts, dtype=float))


def _store_images(group: h5py.Group, solution: Solution) -> None:
    slots = solution.slots.images
    side = np.reshape([len(slot.before) if slot else 0 for slot in slots.flat], slots.shape)
    put(group, "side", side)
    images = [slot for slot in slots.flat if slot]
    if not images:
        return
    put(group, "frequency_hz", np.array([image.frequency_hz for image in images], float))
    put(group, "source_lm", np.stack([image.source_lm for image in images]))
    put(group, "patch", np.array([[*image.centre_lm, image.half_width] for image in images], float))
    shape = (len(images), side.max(), side.max())
    for name in IMAGE_PLANES:
        planes = {
            index: plane
            for index, image in enumerate(images)
            if (plane := getattr(image, name)) is not None
        }
        if not planes:
            continue
        dataset = group.create_dataset(
            name,
            shape,
            np.result_type(np.float32, *{plane.dtype for plane in planes.values()}),
            chunks=(1, *shape[1:]),
            fillvalue=np.nan,
            fletcher32=True,
        )
        for index, plane in planes.items():
            dataset[index, : len(plane), : len(plane)] = plane


def put(group: h5py.Group, name: str, values: Array) -> None:
    """Store an array under a checksum, so that damage cannot pass as a solution."""
    compression = None
    if values.dtype == object:
        # Checksums do not reach text of variable length. Compression takes the padding back.
        encoded = np.array([_storable(text).encode() for text in values.flat], bytes)
        values = encoded.astype(h5py.string_dtype(length=encoded.itemsize)).reshape(values.shape)
        compression = "gzip"
    if values.size:
        chunks = chunk_shape(values.shape, values.itemsize)
        group.create_dataset(
            name, data=values, chunks=chunks, compression=compression, fletcher32=True
        )
    else:
        group.create_dataset(name, data=values)


def chunk_shape(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Cut the slowest axes evenly, so that a chunk is one run of memory and little is padding."""
    room = _CHUNK_BYTES // itemsize
    chunks: list[int] = []
    for length in reversed(shape):
        pieces = -(-length // max(room, 1))
        chunks.insert(0, -(-length // pieces))
        room //= length
    return tuple(chunks)


def _texts(texts: Iterable[str]) -> Array:
    return np.array(list(texts), object)


def _storable(text: str) -> str:
    """HDF5 text holds neither NUL nor the stray bytes of a file name that is not UTF-8."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()
