"""Arrays that are needed only roughly, as a deflated byte for each value."""

import zlib

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle

_TOP = 255


@bundle
class Levels:
    lowest: float
    step: float
    size: int
    deflated: Array

    def values(self) -> Array:
        """(size,): none is below the value that it stands for."""
        counts = zlib.decompressobj().decompress(self.deflated.tobytes(), self.size)
        return np.asarray(
            self.lowest
            + self.step * np.cumsum(np.frombuffer(counts, np.uint8), dtype=np.uint8).astype(float)
        )


def round_up(values: Array, lowest: float, least_step: float = 0.0) -> Levels:
    """To `lowest`, or else to a whole number of steps above it."""
    above = np.maximum(values.ravel().astype(float) - lowest, 0)
    step = max(least_step, float(above.max(initial=0)) / (_TOP - 1)) or 1.0
    counts = np.ceil(above / step).astype(np.uint8)
    deflated = zlib.compress(np.diff(counts, prepend=np.uint8(0)).tobytes())
    return Levels(lowest, step, above.size, np.frombuffer(deflated, np.uint8))
