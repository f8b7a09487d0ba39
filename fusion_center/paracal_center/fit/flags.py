"""What is left out of a fit, and why. The session holds the flags that are in force."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle

LEAST_ANTENNAS = 4
"""With fewer, the gains can fit any covariance."""


@bundle
class Flags:
    """Reasons are text, which is empty for what is not flagged. The first reason given stays."""

    samples: Array
    """(row, antenna) bool. It covers the flagged antennas, and is never cleared."""
    antenna_reasons: Array
    """(antenna,)."""
    row_reasons: Array
    """(row,). A flagged row is still measured, and may be cleared later."""
    void: Array
    """(row, antenna) bool: flagged samples that not even a smooth model may cover."""
    partial_reasons: Array
    """(antenna,): why it has such samples."""

    @classmethod
    def none(cls, rows: int, antennas: int) -> "Flags":
        blank = np.full(antennas, "", object), np.full(rows, "", object)
        nothing = np.zeros((rows, antennas), bool)
        return cls(nothing, *blank, nothing, blank[0])

    @property
    def antennas(self) -> Array:
        return np.asarray(self.antenna_reasons != "")

    @property
    def rows(self) -> Array:
        return np.asarray(self.row_reasons != "")

    def with_samples(self, which: Array) -> "Flags":
        return replace(self, samples=self.samples | which)

    def with_antennas(self, which: Array, reason: str | Array) -> "Flags":
        reasons = np.where(which & ~self.antennas, reason, self.antenna_reasons)
        return replace(self, samples=self.samples | which, antenna_reasons=reasons)

    def with_void(self, antenna: int, rows: Array, reason: str) -> "Flags":
        column = np.arange(len(self.antennas)) == antenna
        void = self.void | (rows[:, None] & column)
        reasons = np.where(column & (self.partial_reasons == ""), reason, self.partial_reasons)
        return replace(self, samples=self.samples | void, void=void, partial_reasons=reasons)

    def with_rows(self, which: Array, reason: str | Array) -> "Flags":
        return replace(self, row_reasons=np.where(which & ~self.rows, reason, self.row_reasons))

    def without_rows(self, reasons: Collection[str]) -> "Flags":
        """Clear the rows that were flagged for one of these reasons."""
        cleared = np.array([reason in reasons for reason in self.row_reasons])
        return replace(self, row_reasons=np.where(cleared, "", self.row_reasons))

    def take(self, rows: Array) -> "Flags":
        return replace(
            self,
            samples=self.samples[rows],
            row_reasons=self.row_reasons[rows],
            void=self.void[rows],
        )
