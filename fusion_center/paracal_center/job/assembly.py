"""Build a `Solution` from the results of its slots."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from importlib.metadata import version

import h5py
import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.options import Options
from paracal_common.solution.layout import SLOT_ARRAYS, SLOT_FIGURES, SOURCE_ARRAYS
from paracal_common.solution.slot_result import FittedSources, SlotResult, failed_slot
from paracal_common.solution.slot_writer import SlotWriter
from paracal_common.solution.whole import Slots, Solution, Sources
from paracal_common.solution.writing import store_outline

_XY_PHASE = ("xy_phase_rad", "xy_phase_sigma_rad")
_SourceKey = tuple[str, bool, int]
"""Name, whether it is listed, and how many of that name came before it in the slot."""


class SolutionAssembler:
    """Takes results one at a time, and copies each straight into its place.

    Without a `file` that is in memory, and they may come in any order. With one they must come in
    order, and only a few kilobytes of each stay in memory.
    """

    def __init__(
        self,
        station: Station,
        frequency_hz: Array,
        reference_frequency_hz: float,
        time_unix_s: Array,
        file: h5py.File | None = None,
    ) -> None:
        """`time_unix_s` is (time, subband), NaN where unknown."""
        self._station = station
        self._frequency_hz = np.asarray(frequency_hz, float)
        self._reference_frequency_hz = float(reference_frequency_hz)
        self._time_unix_s = np.asarray(time_unix_s, float)
        self._shape = (len(time_unix_s), len(station.polarisations))
        self._sizes = {
            "time": self._shape[0],
            "pol": self._shape[1],
            "subband": len(frequency_hz),
            "antenna": len(station.antenna_names),
            "lm": 2,
        }
        self._file = file
        self._writer = None if file is None else SlotWriter(file, self._sizes)
        columns = SLOT_FIGURES if self._writer else SLOT_ARRAYS | SLOT_FIGURES
        self._arrays: dict[str, Array] = {
            name: np.empty(column.shape(self._sizes), column.dtype)
            for name, column in columns.items()
        }
        for name in ("reasons", "notes", "residuals", "images"):
            self._arrays[name] = np.empty(self._shape, object)
        self._sources: dict[tuple[int, ...], FittedSources] = {}
        self._xy_phase = {name: np.full(self._time_unix_s.shape, np.nan) for name in _XY_PHASE}

    def add(self, time: int, polarisation: int, result: SlotResult) -> None:
        if self._writer:
            self._writer.add(time, polarisation, result)
            result = replace(result, residuals={})
        self._keep(time, polarisation, result)

    def _keep(self, time: int, polarisation: int, result: SlotResult) -> None:
        for name, array in self._arrays.items():
            array[time, polarisation] = getattr(result, name)
        self._sources[time, polarisation] = result.sources
        if result.xy_phase_rad is not None:
            for name, array in self._xy_phase.items():
                array[time] = getattr(result, name)

    def finish(
        self,
        *,
        options: Options,
        inputs: Iterable[str],
        solve_seconds: float,
        data_bytes: int,
        wire_bytes: int,
        reasons: Iterable[str] = (),
        warnings: Iterable[str] = (),
        partial: bool = False,
        extras: Mapping[str, Array] | None = None,
    ) -> Solution:
        """Hand the arrays over, once. Any `reasons` make the run poor; `warnings` do not."""
        blank = failed_slot(
            self._sizes["subband"], self._sizes["antenna"], "This slot was never solved."
        )
        for time, polarisation in np.ndindex(self._shape):
            if (time, polarisation) not in self._sources:
                self._keep(time, polarisation, blank)
        large = self._writer.datasets if self._writer else self._arrays
        solution = Solution(
            station=self._station,
            frequency_hz=self._frequency_hz,
            reference_frequency_hz=self._reference_frequency_hz,
            time_unix_s=self._time_unix_s,
            **{name: large[name] for name in SLOT_ARRAYS},
            sources=self._merge_sources(),
            slots=Slots(**{field.name: self._arrays[field.name] for field in fields(Slots)}),
            job_reasons=tuple(dict.fromkeys(reasons)),
            warnings=tuple(dict.fromkeys(warnings)),
            options=options.model_dump(mode="json"),
            inputs=tuple(inputs),
            paracal_version=version("paracal"),
            solve_seconds=float(solve_seconds),
            data_bytes=int(data_bytes),
            wire_bytes=int(wire_bytes),
            partial=partial,
            extras=self._xy_phase | dict(extras or {}),
        )
        if self._writer:
            self._writer.finish()
            store_outline(self._file, solution)
        return solution

    def _merge_sources(self) -> Sources:
        """Put all slots' sources, and their marks on the images, on one source axis."""
        keys = {at: _source_keys(self._sources[at]) for at in sorted(self._sources)}
        merged = sorted(_merge_orders(dict.fromkeys(keys.values())), key=lambda key: not key[1])
        place = {key: index for index, key in enumerate(merged)}
        sizes = self._sizes | {"source": len(merged)}
        arrays = {name: column.blanks(sizes) for name, column in SOURCE_ARRAYS.items()}
        present = np.zeros((*self._shape, len(merged)), bool)
        for at, sources in self._sources.items():
            places = [place[key] for key in keys[at]]
            present[at][places] = True
            for name, array in arrays.items():
                array[at][places] = getattr(sources, name)
            if (images := self._arrays["images"][at]) is not None:
                source_lm = np.full((len(merged), 2), np.nan)
                source_lm[places] = images.source_lm
                self._arrays["images"][at] = replace(images, source_lm=source_lm)
        return Sources(
            name=tuple(key[0] for key in merged),
            listed=np.array([key[1] for key in merged], bool),
            present=present,
            **arrays,
        )


def _source_keys(sources: FittedSources) -> tuple[_SourceKey, ...]:
    seen: Counter[tuple[str, bool]] = Counter()
    keys = []
    for source in zip(sources.name, map(bool, sources.listed), strict=True):
        keys.append((*source, seen[source]))
        seen[source] += 1
    return tuple(keys)


def _merge_orders(orders: Iterable[Sequence[_SourceKey]]) -> list[_SourceKey]:
    """Join lists, putting each newcomer just ahead of what follows it in its own list."""
    merged: list[_SourceKey] = []
    for order in orders:
        position = len(merged)
        for key in reversed(order):
            if key in merged:
                position = merged.index(key)
            else:
                merged.insert(position, key)
    return merged
