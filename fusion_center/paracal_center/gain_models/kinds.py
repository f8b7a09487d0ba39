"""A class for each way in which the gains may vary over the band."""

from dataclasses import dataclass

import numpy as np

from paracal_center.fit.gain_model import FreeDelays, GainModel
from paracal_center.gain_models.delay_search import OVERSAMPLING


@dataclass(frozen=True)
class PerSubband(GainModel):
    """Every row has gains of its own."""

    name = "per-subband"
    free_bandpass = True

    terms: int = 0

    def real_parameters(self, rows: int, antennas: int) -> int:
        return 2 * rows * antennas


@dataclass(frozen=True)
class Polynomial(GainModel):
    """The paper's model: a polynomial in wavelength for each antenna."""

    name = "polynomial"
    free_bandpass = False

    def real_parameters(self, rows: int, antennas: int) -> int:
        return 2 * self.terms * antennas


@dataclass(frozen=True)
class Bandpass(GainModel):
    """The polynomial times a shared bandpass: the `delay` model where no cable is long."""

    name = "delay"
    free_bandpass = True

    def real_parameters(self, rows: int, antennas: int) -> int:
        return 2 * self.terms * antennas + rows


@dataclass(frozen=True)
class Delay(Bandpass):
    """The polynomial times a shared bandpass, times each antenna's delay."""

    free_delays: FreeDelays

    @property
    def delays(self) -> FreeDelays:
        return self.free_delays

    def real_parameters(self, rows: int, antennas: int) -> int:
        return super().real_parameters(rows, antennas) + int(self.free_delays.fitted.sum())

    def search_allowance(self, rows: int) -> float:
        # The largest of n unit exponentials is about log n.
        return float(np.log(OVERSAMPLING * rows))
