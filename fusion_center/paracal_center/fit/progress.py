"""What a solve records as it goes: its stage, its rounds and the paper's residuals."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from paracal_common.arrays import Array


class Progress:
    """`on_round` gets the stage and the rounds so far. An exception from it stops the solve."""

    def __init__(self, on_round: Callable[[str, int], None] = lambda stage, rounds: None) -> None:
        self._on_round = on_round
        self.stage = "reading"
        self.rounds = 0
        self.forget_residuals()

    def count_round(self) -> None:
        self._on_round(self.stage, self.rounds)
        self.rounds += 1

    def begin_iteration(self) -> None:
        self._iteration += 1

    def record(self, name: str, value: float, inner: int = 0, local: int = 0) -> None:
        self._residuals[name].append((self._iteration, inner, local, value))

    def residuals(self) -> dict[str, Array]:
        """As `SlotResult.residuals` describes them."""
        return {name: np.array(rows, float) for name, rows in self._residuals.items()}

    def forget_residuals(self) -> None:
        self._iteration = 0
        self._residuals: dict[str, list[tuple[int, int, int, float]]] = defaultdict(list)
