"""What the fit needs to know of a gain model. The models are in `gain_models.kinds`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from paracal_center.fit.band import Band
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Basis


@bundle
class FreeDelays:
    fitted: Array
    """(antenna,) bool: whose delay is fitted."""
    searched_s: Array
    """(antenna,): what the Fourier search found. The fit stays near it."""


@dataclass(frozen=True)
class GainModel(ABC):
    name: ClassVar[str]
    """As the solution states it."""
    free_bandpass: ClassVar[bool]
    """Whether each row has an amplitude of its own, which all antennas share."""

    terms: int
    """Coefficients for each antenna. With none, nothing ties the rows' gains together."""

    @abstractmethod
    def real_parameters(self, rows: int, antennas: int) -> int: ...

    @property
    def delays(self) -> FreeDelays | None:
        return None

    def search_allowance(self, rows: int) -> float:
        """The χ² that a search gains on pure noise, for each antenna that it is run on."""
        return 0.0

    def whole_basis(self, band: Band) -> Basis:
        """The functions that the coefficients multiply, on all the problem's rows."""
        return band.whole_basis

    def basis(self, band: Band) -> Basis:
        return self.whole_basis(band).take(band.rows)
