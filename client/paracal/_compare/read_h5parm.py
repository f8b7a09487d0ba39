"""The phases and amplitudes of an H5parm, from paracal, DP3 or losoto."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from paracal._compare.table import Input, Table
from paracal._solutions import usable_gains
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.medians import median
from paracal_common.sky.earth import is_geocentric, to_local
from paracal_common.system.hdf5_input import hdf5_input

_LATEST_TIMES = 9
"""Enough to outvote a few bad times, and few enough to show the station as it was last."""
_AXES = ("pol", "freq", "ant")


class _Soltab(NamedTuple):
    values: Array
    """(time, pol, freq, ant), NaN where flagged: only the latest times that have any."""
    polarisations: tuple[str, ...]
    frequency_hz: Array
    antennas: tuple[str, ...]


def read_h5parm(path: Path) -> Table:
    try:
        with hdf5_input(path) as file:
            return _read(path, file)
    except (AttributeError, OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: the HDF5 file is damaged or cut off ({error}). Copy it again."
        ) from error


def _read(path: Path, file: h5py.File) -> Table:
    soltabs = [
        (solset, _text(soltab.attrs.get("TITLE", "")), soltab)
        for solset in file.values()
        if isinstance(solset, h5py.Group)
        for soltab in solset.values()
        if isinstance(soltab, h5py.Group) and "val" in soltab
    ]
    phases = [(solset, tab) for solset, kind, tab in soltabs if kind in ("phase", "scalarphase")]
    if not phases:
        raise InputError(
            f"{path}: is neither a paracal solution nor an H5parm with phases. Give one of those, "
            "or a LOFAR CalTable."
        )
    solset, phase_group = phases[0]
    phase, taken = _soltab(path, phase_group), [phase_group]
    gain = _merged(np.exp(1j * phase.values))
    for group in (tab for at, kind, tab in soltabs if at == solset and kind.endswith("amplitude")):
        amplitude = _soltab(path, group)
        same = (amplitude.polarisations, amplitude.antennas) == (
            phase.polarisations,
            phase.antennas,
        )
        if same and np.array_equal(amplitude.frequency_hz, phase.frequency_hz):
            size = np.where(amplitude.values > 0, amplitude.values, np.nan)
            gain *= median(size / median(size, axis=-1), axis=0)[0]
            taken.append(group)
            break
    rcu = solset.attrs.get("paracal_rcu")
    inputs = tuple(
        Input(antenna, polarisation, None if rcu is None else int(rcu[pol, index]))
        for pol, polarisation in enumerate(phase.polarisations)
        for index, antenna in enumerate(phase.antennas)
    )
    ignored = ", ".join(tab.name for _, _, tab in soltabs if tab not in taken)
    position_m, order = _positions(solset, phase.antennas), np.argsort(phase.frequency_hz)
    return Table(
        name=str(path),
        kind="h5parm",
        inputs=inputs,
        frequency_hz=phase.frequency_hz[order],
        gain=usable_gains(np.hstack(list(gain))[order], np.array(False)),
        has_amplitudes=len(taken) > 1,
        east_north_m=None if position_m is None else np.tile(position_m, (len(gain), 1)),
        poor=_text(solset.attrs.get("paracal_trusted", "")) == "no",
        warnings=(f"{path}: these tables are not compared: {ignored}.",) if ignored else (),
    )


def _soltab(path: Path, group: h5py.Group) -> _Soltab:
    values, weights = group["val"], group["weight"]
    axes = _text(values.attrs["AXES"]).split(",")
    sizes = dict(zip(axes, values.shape, strict=True))
    extra = [axis for axis in axes if axis not in ("time", *_AXES) and sizes[axis] != 1]
    if extra or not {"freq", "ant"} <= set(axes):
        raise InputError(
            f"{path}: {group.name} has the axes {','.join(axes)}, and only gains against antenna "
            "and frequency, in one direction, can be compared. Select those with losoto."
        )
    names = [_text(name) for name in group["pol"][()]] if "pol" in axes else ["XX", "YY"]
    hands = {name[0]: pol for pol, name in enumerate(names) if name in ("XX", "YY", "X", "Y")}
    if not hands:
        raise InputError(f"{path}: holds {', '.join(names)}. Give gains of X and Y feeds.")
    frequency_hz, antennas = group["freq"][()].astype(float), tuple(map(_text, group["ant"][()]))
    shape = (len(names), len(frequency_hz), len(antennas))
    kept = [axis for axis in axes if axis in _AXES]
    times = np.argsort(group["time"][()])[::-1] if "time" in axes else [0]
    latest: list[list[Array]] = [[] for _ in hands]
    for time in times:
        at = tuple(slice(None) if axis in _AXES else time * (axis == "time") for axis in axes)
        plane = np.where((weights[at] > 0) & np.isfinite(values[at]), values[at], np.nan)
        plane = plane.transpose([kept.index(axis) for axis in _AXES if axis in kept])
        for found, one in zip(
            latest, np.broadcast_to(plane, shape)[[*hands.values()]], strict=True
        ):
            if len(found) < _LATEST_TIMES and np.isfinite(one).any():
                found.append(one)
        if min(map(len, latest)) == _LATEST_TIMES:
            break
    stack = np.full((max(1, *map(len, latest)), len(hands), *shape[1:]), np.nan)
    for pol, found in enumerate(latest):
        stack[: len(found), pol] = found or np.nan
    return _Soltab(stack, tuple(hands), frequency_hz, antennas)


def _merged(phasor: Array) -> Array:
    """Return the median over time, once the times share a phase; NaN where most have no value."""
    known = np.isfinite(phasor)
    fullest = known.sum(axis=-1, keepdims=True).argmax(axis=0, keepdims=True)
    template = np.take_along_axis(phasor, fullest, axis=0)
    turn = np.angle(np.nansum(phasor * template.conj(), axis=-1, keepdims=True))
    aligned = phasor * np.exp(-1j * turn)
    middle = (median(aligned.real, axis=0) + 1j * median(aligned.imag, axis=0))[0]
    mostly = 2 * known.sum(axis=0) >= known.any(axis=-1, keepdims=True).sum(axis=0)
    return np.where(mostly, np.exp(1j * np.angle(middle)), np.nan)


def _positions(solset: h5py.Group, antennas: tuple[str, ...]) -> Array | None:
    if "antenna" not in solset:
        return None
    listed = {_text(row["name"]): row["position"] for row in solset["antenna"][()]}
    if not set(antennas) <= set(listed):
        return None
    position_m = np.array([listed[name] for name in antennas], float)
    if is_geocentric(position_m):
        return np.asarray(to_local(position_m)[1][:, :2])
    return position_m[:, :2] if "paracal_version" in solset.attrs else None


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
