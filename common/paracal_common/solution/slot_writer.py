"""The large part of a solution, written to its file one slot at a time."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from paracal_common.arrays import Array
from paracal_common.solution.layout import SLOT_ARRAYS
from paracal_common.solution.slot_result import SlotResult
from paracal_common.solution.writing import FaultCodes, chunk_shape, put
from paracal_common.system.hdf5_output import check_written

_RESIDUAL_CHUNK = (128, 4)
"""Small, because each residual of even the smallest solution takes a whole chunk."""


class SlotWriter:
    """Slots come in order of time, then polarisation. One that never comes reads as blank."""

    def __init__(self, file: h5py.File, sizes: Mapping[str, int]) -> None:
        self._file, self._faults = file, FaultCodes()
        self._shape = (sizes["time"], sizes["pol"])
        self._last = (-1, -1)
        self._residuals = file.create_group("slots/residuals", track_order=True)
        self._rows: dict[str, h5py.Dataset] = {}
        self._counts: dict[str, Array] = {}
        self.datasets: dict[str, Any] = {}
        for name, column in SLOT_ARRAYS.items():
            blank: Array = np.array(column.blank, column.dtype)
            blank = self._faults.encode(blank) if column.dtype is object else blank
            shape = column.shape(sizes)
            self.datasets[name] = file.create_dataset(
                name,
                shape,
                blank.dtype,
                chunks=chunk_shape(shape, blank.itemsize),
                fillvalue=blank,
                fletcher32=True,
            )

    def add(self, time: int, polarisation: int, result: SlotResult) -> None:
        at = (time, polarisation)
        if at <= self._last:
            raise ValueError(f"slot {at} comes after slot {self._last}")
        self._last = at
        for name, column in SLOT_ARRAYS.items():
            values: Array = np.asarray(getattr(result, name), column.dtype)
            self.datasets[name][at] = (
                self._faults.encode(values) if column.dtype is object else values
            )
        for name, residual in result.residuals.items():
            if name not in self._rows:
                self._counts[name] = np.zeros(self._shape, int)
                self._rows[name] = self._residuals.create_dataset(
                    f"{name}/rows",
                    (0, 4),
                    float,
                    maxshape=(None, 4),
                    chunks=_RESIDUAL_CHUNK,
                    fletcher32=True,
                )
            rows, new = self._rows[name], np.reshape(residual, (-1, 4))
            start = len(rows)
            rows.resize(start + len(new), axis=0)
            rows[start:] = new
            self._counts[name][at] = len(new)
        check_written(self._file)

    def finish(self) -> None:
        self._faults.store(self._file)
        for name, count in self._counts.items():
            put(self._residuals, f"{name}/count", count)
