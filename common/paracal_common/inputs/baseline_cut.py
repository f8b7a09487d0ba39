"""`--max-baseline-m`, which gives long baselines no weight in any format."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Reader, Visibilities
from paracal_common.read_options import ReadOptions


def with_baseline_cut(reader: Reader, options: ReadOptions) -> Reader:
    return reader if options.max_baseline_m is None else _Cut(reader, options.max_baseline_m)


class _Cut:
    def __init__(self, reader: Reader, longest_m: float) -> None:
        self._reader, self._longest_m, self.listing = reader, longest_m, reader.listing
        kept = self._kept()
        if np.count_nonzero(kept) == len(kept):
            raise InputError(
                f"{self.listing.name}: has no baseline as short as {longest_m:g} m. Raise "
                "--max-baseline-m."
            )

    def _kept(self) -> Array:
        """Not stored, since an agent may hold a thousand readers."""
        from scipy.spatial.distance import cdist

        enu = self.listing.station.antenna_enu_m
        return np.asarray(cdist(enu, enu) <= self._longest_m)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        found, kept = self._reader.read(time, hands, subbands), self._kept()
        if kept.all():
            return found
        weight = np.ones(found.matrix.shape, np.float32) if found.weight is None else found.weight
        found.matrix[:, ~kept] = weight[:, ~kept] = 0
        return Visibilities(found.matrix, weight, found.autocorrelations)
