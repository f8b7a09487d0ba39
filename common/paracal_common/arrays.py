"""The array type used throughout. Axes and units are stated where each array is declared."""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@lru_cache(maxsize=32)
def upper_triangle(size: int) -> tuple[Array, Array]:
    """`np.triu_indices`, which takes longer than most uses of it. Do not alter the result."""
    return np.triu_indices(size)
