"""Lay a solution out in HDF5. The number of datasets does not grow with the number of slots."""

import json
from collections import defaultdict
from collections.abc import Iterable

import h5py
import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.solution.layout import SLOT_ARRAYS, SLOT_FIGURES, SOURCE_ARRAYS
from paracal_common.solution.whole import Solution

_CHUNK_BYTES = 2**19


def store_solution(file: h5py.File, solution: Solution) -> None:
    file.attrs.update(
        reference_frequency_hz=solution.reference_frequency_hz,
        paracal_version=solution.paracal_version,
        options=json.dumps(solution.options),
        inputs=json.dumps(solution.inputs),
        verdict=solution.verdict,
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
    _put(file, "frequency_hz", solution.frequency_hz)
    _put(file, "time_unix_s", solution.time_unix_s)
    faults: dict[str, int] = defaultdict(lambda: len(faults), {"": 0})
    for name, column in SLOT_ARRAYS.items():
        values = getattr(solution, name)
        if column.dtype is object:
            codes = np.fromiter(map(faults.__getitem__, values.flat), np.int32, values.size)
            values = codes.reshape(values.shape)
        _put(file, name, values)
    _put(file, "fault_text", _texts(faults))
    _put(file, "sources/name", _texts(solution.sources.name))
    for name in ("listed", "present", *SOURCE_ARRAYS):
        _put(file, f"sources/{name}", getattr(solution.sources, name))
    for name in SLOT_FIGURES:
        _put(file, f"slots/{name}", getattr(solution.slots, name))
    for name in ("reasons", "notes"):
        remarks = getattr(solution.slots, name)
        _put(file, f"slots/{name}/count", np.vectorize(len, otypes=[int])(remarks))
        _put(file, f"slots/{name}/text", _texts(text for slot in remarks.flat for text in slot))
    _store_residuals(file.create_group("slots/residuals", track_order=True), solution)
    _store_images(file.create_group("slots/images"), solution)


def _store_station(group: h5py.Group, station: Station) -> None:
    known = {
        "name": _storable(station.name),
        "antenna_set": station.antenna_set,
        "rcu_mode": station.rcu_mode,
        "clock_mhz": station.clock_mhz,
        "site": station.site and np.array(station.site, float),
    }
    group.attrs.update({key: value for key, value in known.items() if value is not None})
    _put(group, "antenna_names", _texts(station.antenna_names))
    _put(group, "antenna_enu_m", station.antenna_enu_m)
    _put(group, "polarisations", _texts(station.polarisations))
    for name in ("rcu", "flagged"):
        if (values := getattr(station, name)) is not None:
            _put(group, name, values)


def _store_residuals(group: h5py.Group, solution: Solution) -> None:
    slots = solution.slots.residuals
    for name in dict.fromkeys(name for slot in slots.flat for name in slot):
        parts = [np.reshape(slot.get(name, ()), (-1, 4)) for slot in slots.flat]
        _put(group, f"{name}/count", np.reshape([len(part) for part in parts], slots.shape))
        _put(group, f"{name}/rows", np.concatenate(parts, dtype=float))


def _store_images(group: h5py.Group, solution: Solution) -> None:
    slots = solution.slots.images
    side = np.reshape([len(slot.before) if slot else 0 for slot in slots.flat], slots.shape)
    _put(group, "side", side)
    images = [slot for slot in slots.flat if slot]
    if not images:
        return
    _put(group, "frequency_hz", np.array([image.frequency_hz for image in images], float))
    _put(group, "source_lm", np.stack([image.source_lm for image in images]))
    shape = (len(images), side.max(), side.max())
    for name in ("before", "after"):
        planes = [getattr(image, name) for image in images]
        dataset = group.create_dataset(
            name,
            shape,
            np.result_type(np.float32, *{plane.dtype for plane in planes}),
            chunks=(1, *shape[1:]),
            fillvalue=np.nan,
            fletcher32=True,
        )
        for index, plane in enumerate(planes):
            dataset[index, : len(plane), : len(plane)] = plane


def _put(group: h5py.Group, name: str, values: Array) -> None:
    """Store an array under a checksum, so that damage cannot pass as a solution."""
    compression = None
    if values.dtype == object:
        # Checksums do not reach text of variable length. Compression takes the padding back.
        encoded = np.array([_storable(text).encode() for text in values.flat], bytes)
        values = encoded.astype(h5py.string_dtype(length=encoded.itemsize)).reshape(values.shape)
        compression = "gzip"
    if values.size:
        group.create_dataset(
            name, data=values, chunks=_chunks(values), compression=compression, fletcher32=True
        )
    else:
        group.create_dataset(name, data=values)


def _chunks(values: Array) -> tuple[int, ...]:
    """Cut the slowest axes evenly, so that a chunk is one run of memory and little is padding."""
    room = _CHUNK_BYTES // values.itemsize
    chunks: list[int] = []
    for length in reversed(values.shape):
        pieces = -(-length // max(room, 1))
        chunks.insert(0, -(-length // pieces))
        room //= length
    return tuple(chunks)


def _texts(texts: Iterable[str]) -> Array:
    return np.array(list(texts), object)


def _storable(text: str) -> str:
    """HDF5 text holds neither NUL nor the stray bytes of a file name that is not UTF-8."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()
