"""The whole comparison of two tables."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from paracal._compare.alignment import align, spread
from paracal._compare.moves import Move, confirm_by_board, find_moves, stretches
from paracal._compare.pairing import Pair, pair_tables
from paracal._compare.read_caltable import has_header, read_caltable
from paracal._compare.read_h5parm import read_h5parm
from paracal._compare.table import Input, Table, from_solution
from paracal._files import FileName
from paracal._outputs import is_kind
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.medians import median
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.solution.file import read_solution
from paracal_common.solution.whole import Solution

_ON_REQUEST = "flagged on request"
_CLEARLY_BETTER = 0.5
"""Another reading of a table is believed if it leaves this share of the spread, or less."""
_UNRELATED_RAD = np.radians(20)
"""Past this spread, two tables may differ in their sign."""


class Gap(NamedTuple):
    """An input that one table solves and the other does not."""

    input: Input
    band_hz: tuple[float, float] | None = None
    """None if that holds for the whole band."""


@dataclass(frozen=True)
class Comparison:
    old: Table
    new: Table
    pair: Pair
    plain: Array
    """(subband, input): new over old, without each polarisation's common phase and scale."""
    flat: Array
    """The same without the phase gradient."""
    pointing_offset_rad: float | None
    """How far that gradient moves a beam at the zenith."""
    efficiency_loss: float
    loss_from_errors: float
    """The part of it that the tables' stated errors would give alone."""
    moves: list[Move]
    new_faults: list[Gap]
    recovered: list[Gap]
    unsolved: list[Input]
    """In neither table, or left out of the new one on request."""
    warnings: list[str]


def compare_tables(
    old_source: Solution | FileName,
    new_source: Solution | FileName,
    tolerance_rad: float,
    sample_s: float | None,
) -> Comparison:
    old, new = _open(old_source, "the old solution"), _open(new_source, "the new solution")
    pair = pair_tables(old, new)
    with np.errstate(invalid="ignore"):
        ratio = pair.new / pair.old
        if old.kind == new.kind == "caltable":
            pair = _with_likelier_hands(pair, ratio)
        stated = np.hypot(pair.old_error, pair.new_error)
        plain, flat = np.empty_like(ratio), np.empty_like(ratio)
        moves, offsets, losses = [], [], []
        for columns in _hands(pair.inputs):
            places = None if pair.east_north_m is None else pair.east_north_m[columns]
            aligned = align(ratio[:, columns], places)
            plain[:, columns], flat[:, columns] = aligned.plain, aligned.flat
            inputs = [pair.inputs[column] for column in columns]
            moves += find_moves(
                inputs,
                pair.frequency_hz,
                aligned.flat,
                stated[:, columns],
                sample_s or pair.sample_s,
                tolerance_rad,
            )
            losses.append(_losses(pair, columns, aligned.plain, old.kind == "caltable"))
            if aligned.gradient is not None:
                wavenumber = 2 * np.pi * np.maximum(pair.frequency_hz, 1) / SPEED_OF_LIGHT
                offsets.append(np.hypot(*median(aligned.gradient.T / wavenumber, axis=1)[:, 0]))
        warnings = [*pair.warnings, *_sign_warning(pair, plain)]
    compared = [pair.inputs[at] for at in np.flatnonzero(np.isfinite(ratio).any(axis=0))]
    lost = _gaps(pair, pair.old, pair.new)
    wanted = [gap for gap in lost if gap.input.fault != _ON_REQUEST]
    neither = np.flatnonzero(np.isnan(pair.old).all(axis=0) & np.isnan(pair.new).all(axis=0))
    return Comparison(
        old=old,
        new=new,
        pair=pair,
        plain=plain,
        flat=flat,
        pointing_offset_rad=float(np.arcsin(np.minimum(np.mean(offsets), 1))) if offsets else None,
        efficiency_loss=float(np.nanmean(losses)),
        loss_from_errors=float(-np.expm1(-2 * np.median(stated[np.isfinite(ratio)]) ** 2)),
        moves=sorted(confirm_by_board(moves, compared), key=lambda m: pair.inputs.index(m.input)),
        new_faults=wanted,
        recovered=_gaps(pair, pair.new, pair.old),
        unsolved=[pair.inputs[at] for at in neither] + [g.input for g in lost if g not in wanted],
        warnings=warnings,
    )


def _open(source: Solution | FileName, name: str) -> Table:
    if isinstance(source, Solution):
        return from_solution(name, source)
    path = Path(os.fsdecode(source))
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file. Give a solution, a CalTable or an H5parm.")
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the name and its permissions."
        ) from error
    if is_kind(path, "solution"):
        return from_solution(str(path), read_solution(path))
    if has_header(start) or is_kind(path, "caltable"):
        return read_caltable(path)
    if h5py.is_hdf5(path):
        return read_h5parm(path)
    raise InputError(
        f"{path}: is not a paracal solution, an H5parm or a whole LOFAR CalTable. Check the name, "
        "or copy it again."
    )


def _hands(inputs: tuple[Input, ...]) -> list[Array]:
    """Return the columns of each polarisation, which has a common phase of its own."""
    names = np.array([each.polarisation for each in inputs])
    return [np.flatnonzero(names == name) for name in np.unique(names)]


def _spread_of(ratio: Array, inputs: tuple[Input, ...]) -> float:
    aligned = np.hstack([align(ratio[:, columns], None).plain for columns in _hands(inputs)])
    return float(np.nanmean(abs(np.angle(aligned))))


def _with_likelier_hands(pair: Pair, ratio: Array) -> Pair:
    """In a sparse set, every other slot may have X on its odd RCU. No CalTable says whether."""
    exchanged = tuple(
        each._replace(polarisation="XY"[((each.rcu or 0) + (each.rcu or 0) // 2) % 2])
        for each in pair.inputs
    )
    better = _spread_of(ratio, exchanged) < _spread_of(ratio, pair.inputs) - 1e-9
    return replace(pair, inputs=exchanged) if better else pair


def _sign_warning(pair: Pair, plain: Array) -> list[str]:
    if spread(np.angle(plain)) < _UNRELATED_RAD:
        return []
    as_given, conjugated = (
        _spread_of(pair.new / g, pair.inputs) for g in (pair.old, pair.old.conj())
    )
    if conjugated > _CLEARLY_BETTER * as_given:
        return []
    return ["The tables agree far better if one is conjugated: check their sign conventions."]


def _losses(pair: Pair, columns: Array, plain: Array, blank_is_one: bool) -> Array:
    """Return (subband,) the share of a beam's sensitivity that the old corrections lose."""
    old, new = pair.old[:, columns], pair.new[:, columns]
    if blank_is_one:
        # A station applies 1 where its table has no solution.
        common = plain * old / new
        common = median(common.real, axis=1) + 1j * median(common.imag, axis=1)
        plain = np.where(np.isnan(old), new * common, plain)
    power = np.isfinite(plain).sum(axis=1) * np.nansum(abs(plain) ** 2, axis=1)
    return np.asarray(np.maximum(1 - abs(np.nansum(plain, axis=1)) ** 2 / power, 0))


def _gaps(pair: Pair, having: Array, lacking: Array) -> list[Gap]:
    """Return the inputs that `lacking` leaves unsolved over a stretch of the band, or all of it."""
    parts = stretches(len(having))
    lost = np.array([np.isfinite(having[p]).any(0) & np.isnan(lacking[p]).all(0) for p in parts])
    gaps = []
    for column in np.flatnonzero(lost.any(axis=0)):
        missing = np.isnan(lacking[:, column])
        low, high = pair.frequency_hz[missing & np.isfinite(having[:, column])][[0, -1]].tolist()
        gaps.append(Gap(pair.inputs[column], None if missing.all() else (low, high)))
    return gaps
