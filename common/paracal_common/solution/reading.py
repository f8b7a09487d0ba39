"""Load a solution from HDF5, checking each shape before reading. Faults raise `ValueError`."""

import json
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from paracal_common import limits
from paracal_common.arrays import Array
from paracal_common.model.listing import Origin, Site, Station
from paracal_common.solution.layout import (
    EXTRA_ARRAYS,
    IMAGE_PLANES,
    LISTS,
    ORIGIN_ARRAYS,
    SLOT_ARRAYS,
    SLOT_FIGURES,
    SOURCE_ARRAYS,
    Column,
)
from paracal_common.solution.slot_result import SkyImages
from paracal_common.solution.whole import Slots, Solution, Sources

_LIMITS = {
    "time": limits.MAX_TIME_SLOTS,
    "pol": limits.MAX_POLARISATIONS,
    "subband": limits.MAX_SUBBANDS,
    "antenna": limits.MAX_ANTENNAS,
}
_INDICES = {
    "combined/reference_antenna": "antenna",
    "combined/changes/polarisation": "pol",
    "combined/changes/antenna": "antenna",
    "combined/changes/slot_before": "time",
    "combined/changes/slot_after": "time",
}


@dataclass(frozen=True)
class _Texts:
    """A dataset of indices into `text`, read as that text."""

    codes: h5py.Dataset
    text: Array

    def __getitem__(self, at: Any) -> Any:
        return self.text[self.codes[at]]


def load_solution(file: h5py.File, *, outline: bool = False) -> Solution:
    """An `outline` has no residuals, and its slots' arrays are the file's datasets, unread."""
    shape = _dataset(file, "gain").shape
    if len(shape) != 4 or not all(
        0 < size <= most for size, most in zip(shape, _LIMITS.values(), strict=True)
    ):
        raise ValueError(f"`gain` has the shape {shape}")
    sizes = dict(zip(_LIMITS, shape, strict=True))
    sizes |= {"source": len(_dataset(file, "sources/name")), "lm": 2, "enu": 3}
    sizes |= {axis: len(_dataset(file, name)) for axis, name in LISTS.items() if name in file}
    fault_text = _get(file, "fault_text", object, (len(_dataset(file, "fault_text")),))
    arrays: dict[str, Any] = {}
    for name, column in SLOT_ARRAYS.items():
        if column.optional and name not in file:
            arrays[name] = None if outline else column.blanks(sizes)
        elif outline:
            dataset = _shaped(file, name, column.shape(sizes))
            arrays[name] = _Texts(dataset, fault_text) if column.dtype is object else dataset
        elif column.dtype is object:
            arrays[name] = fault_text[_get(file, name, np.int32, column.shape(sizes))]
        else:
            arrays[name] = _column(file, name, column, sizes)
    attrs = file.attrs
    return Solution(
        station=_load_station(file, sizes["pol"], sizes["antenna"]),
        frequency_hz=_get(file, "frequency_hz", float, (sizes["subband"],)),
        reference_frequency_hz=float(attrs["reference_frequency_hz"]),
        time_unix_s=_get(file, "time_unix_s", float, (sizes["time"], sizes["subband"])),
        **arrays,
        sources=_load_sources(file, sizes),
        slots=_load_slots(file, sizes, outline),
        job_reasons=tuple(json.loads(attrs["job_reasons"])),
        warnings=tuple(json.loads(attrs["warnings"])),
        options=dict(json.loads(attrs["options"])),
        inputs=tuple(json.loads(attrs["inputs"])),
        paracal_version=str(attrs["paracal_version"]),
        solve_seconds=float(attrs["solve_seconds"]),
        data_bytes=int(attrs["data_bytes"]),
        wire_bytes=int(attrs["wire_bytes"]),
        partial=bool(attrs.get("partial", False)),
        extras=_load_extras(file, sizes),
    )


def _load_extras(file: h5py.File, sizes: dict[str, int]) -> dict[str, Array]:
    extras = {
        name: _get(file, name, extra.dtype, extra.shape(sizes))
        for name, extra in EXTRA_ARRAYS.items()
        if name in file or (sizes.get("change") and "change" in extra.axes)
    }
    for name, axis in _INDICES.items():
        if name in extras and np.any((extras[name] < -1) | (extras[name] >= sizes[axis])):
            raise ValueError(f"`{name}` points outside the solution")
    return extras


def _load_station(file: h5py.File, n_pols: int, n_antennas: int) -> Station:
    group = file["station"]
    attrs = group.attrs
    return Station(
        name=str(attrs["name"]),
        antenna_names=tuple(_get(group, "antenna_names", object, (n_antennas,))),
        antenna_enu_m=_get(group, "antenna_enu_m", float, (n_antennas, 3)),
        polarisations=tuple(_get(group, "polarisations", object, (n_pols,))),
        site=Site(*map(float, attrs["site"])) if "site" in attrs else None,
        antenna_set=str(attrs["antenna_set"]) if "antenna_set" in attrs else None,
        rcu_mode=int(attrs["rcu_mode"]) if "rcu_mode" in attrs else None,
        clock_mhz=int(attrs["clock_mhz"]) if "clock_mhz" in attrs else None,
        rcu=_get(group, "rcu", int, (n_pols, n_antennas)) if "rcu" in group else None,
        flagged=_get(group, "flagged", bool, (n_antennas,)) if "flagged" in group else None,
        element=str(attrs["element"]) if "element" in attrs else None,
        dipole_azimuth_deg=tuple(map(float, attrs.get("dipole_azimuth_deg", ()))),
        origin=_load_origin(group["origin"], n_antennas) if "origin" in group else None,
    )


def _load_origin(group: h5py.Group, n_antennas: int) -> Origin:
    listed, attrs = len(_dataset(group, "antenna_names")), group.attrs
    shapes = {name: _dataset(group, name).shape for name in ORIGIN_ARRAYS} | {
        "antenna_numbers": (listed,),
        "antenna_earth_m": (listed, 3),
        "antenna_index": (n_antennas,),
    }
    return Origin(
        format=str(attrs["format"]),
        telescope=str(attrs["telescope"]),
        conjugated=bool(attrs["conjugated"]),
        antenna_names=tuple(_get(group, "antenna_names", object, (listed,))),
        **{name: _get(group, name, dtype, shapes[name]) for name, dtype in ORIGIN_ARRAYS.items()},
        integration_s=float(attrs["integration_s"]),
        x_azimuth_deg=float(attrs["x_azimuth_deg"]) if "x_azimuth_deg" in attrs else None,
        correlation_orders=tuple(str(attrs.get("correlation_orders", "")).split()),
    )


def _load_sources(file: h5py.File, sizes: dict[str, int]) -> Sources:
    group, count = file["sources"], sizes["source"]
    return Sources(
        name=tuple(_get(group, "name", object, (count,))),
        listed=_get(group, "listed", bool, (count,)),
        present=_get(group, "present", bool, (sizes["time"], sizes["pol"], count)),
        **{name: _column(group, name, c, sizes) for name, c in SOURCE_ARRAYS.items()},
    )


def _load_slots(file: h5py.File, sizes: dict[str, int], outline: bool) -> Slots:
    group, shape = file["slots"], (sizes["time"], sizes["pol"])
    values = {name: _column(group, name, c, sizes) for name, c in SLOT_FIGURES.items()}
    if not set(values["verdict"].flat) <= {"good", "poor"}:
        raise ValueError("a verdict is neither good nor poor")
    if values["reference_antenna"].max() >= sizes["antenna"]:
        raise ValueError("a reference antenna is not one of the station's")
    for name in ("reasons", "notes"):
        parts = _split(group[name], "text", object, shape, ())
        values[name] = _objects([tuple(part) for part in parts], shape)
    residuals: list[dict[str, Array]] = [{} for _ in np.ndindex(shape)]
    for name in () if outline else group["residuals"]:
        parts = _split(group["residuals"][name], "rows", float, shape, (4,))
        for slot, rows in zip(residuals, parts, strict=True):
            if len(rows):
                slot[name] = rows
    images = _load_images(group["images"], shape, sizes["source"])
    return Slots(**values, residuals=_objects(residuals, shape), images=images)


def _load_images(group: h5py.Group, shape: tuple[int, int], n_sources: int) -> Array:
    side = _get(group, "side", int, shape)
    images = np.full(shape, None)
    if count := int(np.count_nonzero(side)):
        frequency_hz = _get(group, "frequency_hz", float, (count,))
        source_lm = _get(group, "source_lm", float, (count, n_sources, 2))
        whole_sky = np.tile([0.0, 0.0, 1.0], (count, 1))
        patch = _get(group, "patch", float, (count, 3)) if "patch" in group else whole_sky
        stacks = {
            name: _get(group, name, _dataset(group, name).dtype, (count, side.max(), side.max()))
            for name in IMAGE_PLANES
            if name in group or name in ("before", "after")
        }
        for index, at in enumerate(map(tuple, np.argwhere(side))):
            crop = (index, slice(side[at]), slice(side[at]))
            planes = {
                name: stack[crop]
                for name, stack in stacks.items()
                if name in ("before", "after") or not np.isnan(stack[crop]).all()
            }
            east, north, half_width = patch[index].tolist()
            images[at] = SkyImages(
                float(frequency_hz[index]),
                source_lm=source_lm[index],
                centre_lm=(east, north),
                half_width=half_width,
                **planes,
            )
    return images


def _split(
    group: h5py.Group, name: str, dtype: type, shape: tuple[int, int], row: tuple[int, ...]
) -> list[Array]:
    """Cut a dataset into the rows of each slot, by the `count` beside it."""
    ends = np.cumsum(_get(group, "count", int, shape))
    return np.split(_get(group, name, dtype, (int(ends[-1]), *row)), ends[:-1])


def _objects(items: list[Any], shape: tuple[int, int]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    if not isinstance(dataset := group.get(name), h5py.Dataset):
        raise ValueError(f"`{name}` is missing from `{group.name}`")
    return dataset


def _shaped(group: h5py.Group, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    dataset = _dataset(group, name)
    if dataset.shape != shape:
        raise ValueError(f"`{dataset.name}` has the shape {dataset.shape}, not {shape}")
    return dataset


def _column(group: h5py.Group, name: str, column: Column, sizes: dict[str, int]) -> Array:
    if column.optional and name not in group:
        return column.blanks(sizes)
    return _get(group, name, column.dtype, column.shape(sizes))


def _get(group: h5py.Group, name: str, dtype: Any, shape: tuple[int, ...]) -> Array:
    dataset = _shaped(group, name, shape)
    values: Array = dataset.asstr()[()] if dtype is object else dataset[()]
    return values.astype(dtype, casting="same_kind", copy=False)
