"""The center's estimates at one moment of a fit. Each step returns a new one."""

from dataclasses import field, replace

import numpy as np

from paracal_center.fit.gain_model import GainModel
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model import noise
from paracal_common.model.gain_model import Consensus
from paracal_common.model.signal_model import Sources
from paracal_common.steps.messages import Misfit

# Real noise never leaves so little of its stated energy, so the covariances must be exact ones.
_EXACT_SHARE = 0.25
# Above this share of the stated noise, the data are taken to hold that noise.
_NOISY_SHARE = 0.6
# Fitted to pure noise, gains explain up to 2 of χ² for each real parameter. This adds a margin.
_LEAST_SIGNAL_PER_PARAMETER = 3.25


@bundle
class Estimate:
    sources: Sources
    model: GainModel
    consensus: Consensus | None = None
    """None where every row has its own gains, which only the agents hold."""
    misfit: Misfit = field(default=Misfit(residual=1.0, thermal=1.0, data=1.0, deviance=0.0))
    """As the agents last measured it."""
    row_weight: Array | None = None
    """(row,): the squared signal-to-noise ratio of the row's gains, once it has been measured."""
    reweightings: int = 0
    """How often the noise weights were renewed. Only the agents hold them."""

    def with_parameters(self, parameters: Array) -> "Estimate":
        return replace(self, sources=replace(self.sources, parameters=parameters))

    def reweighted(self) -> "Estimate":
        """The agents then weight their data anew, as their next step begins."""
        return replace(self, reweightings=self.reweightings + 1)

    @property
    def inflation(self) -> float:
        """The residual over the thermal noise."""
        return self.misfit.residual / max(self.misfit.thermal, 1.0)

    @property
    def score(self) -> float:
        """The deviance for each entry, with a charge for interferers. Lower is better."""
        misfit = self.misfit
        return (misfit.deviance + noise.INTERFERER_PRICE * misfit.interferers) / max(
            misfit.thermal, 1.0
        )

    @property
    def noise_share(self) -> float:
        """The part of the stated noise that the data really have: near zero if they are exact."""
        return min(1.0, self.inflation)

    @property
    def exact(self) -> bool:
        """Whether the covariances are far less noisy than their number of samples implies."""
        return self.inflation < _EXACT_SHARE

    @property
    def sky_errors_dominate(self) -> bool:
        return bool(noise.sky_errors_dominate(self.inflation))

    @property
    def explained(self) -> float:
        """The share of the power above the noise that the model explains."""
        misfit = self.misfit
        noisy = self.inflation > _NOISY_SHARE
        signal = misfit.data - noisy * min(misfit.thermal, misfit.residual)
        return float(np.clip((misfit.data - misfit.residual) / signal, 0, 1)) if signal > 0 else 0.0

    def has_signal(self, rows: int, antennas: int) -> bool:
        """Whether the model explains more than it would of pure noise."""
        parameters = self.model.real_parameters(rows, antennas) + self.sources.parameters.size
        searched = 0 if self.model.delays is None else self.model.delays.fitted.sum()
        allowance = searched * self.model.search_allowance(rows) / 2
        return bool(-self.misfit.deviance >= _LEAST_SIGNAL_PER_PARAMETER * (parameters + allowance))
