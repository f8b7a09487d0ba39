"""The array type used throughout. Axes and units are stated where each array is declared."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
