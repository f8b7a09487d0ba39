"""The center's side of a fit in progress."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from paracal_center.band import Band
from paracal_center.session import Session
from paracal_common.arrays import Array
from paracal_common.model.gain_model import Consensus
from paracal_common.model.signal_model import Sources
from paracal_common.steps.messages import Misfit, StartGainsRequest, Update

COLD_ITERATIONS = 8
_EXACT_SHARE = 0.25
# Fitted to pure noise, gains explain up to 2 of χ² for each real parameter.
_LEAST_SIGNAL_PER_PARAMETER = 3.25


@dataclass(frozen=True)
class GainModel:
    terms: int
    """Zero for gains that are free in every subband."""
    free_bandpass: bool = True
    free_delay: Array | None = None
    """(antenna,) bool: whose delay is fitted."""
    searched_delay_s: Array | None = None
    """(antenna,): what the Fourier search found, and the fit stays near."""

    @property
    def name(self) -> str:
        if not self.terms:
            return "per-subband"
        return "delay" if self.free_bandpass else "polynomial"

    def real_parameters(self, subbands: int, antennas: int) -> int:
        if not self.terms:
            return 2 * subbands * antennas
        delays = 0 if self.free_delay is None else int(self.free_delay.sum())
        return 2 * self.terms * antennas + delays + subbands * self.free_bandpass


PER_SUBBAND = GainModel(terms=0)


class Change(NamedTuple):
    """The size of a step."""

    in_sigma: float
    """RMS over the parameters, in units of their statistical error."""
    relative: float


@dataclass
class History:
    """The paper's residuals, as `SlotResult.residuals` describes them."""

    iteration: int = 0
    rows: dict[str, list[tuple[int, int, int, float]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    def record(self, name: str, value: float, inner: int = 0, local: int = 0) -> None:
        self.rows[name].append((self.iteration, inner, local, value))

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(rows, float) for name, rows in self.rows.items()}


class State:
    """The current estimates, and which of them the agents have yet to hear of."""

    def __init__(self, session: Session, sources: Sources) -> None:
        self.session = session
        self.sources = sources
        self.model = PER_SUBBAND
        self.consensus: Consensus | None = None
        self.subband_weight: Array | None = None
        """(subband,): the gains' squared signal-to-noise ratio, once a survey has measured it."""
        self.misfit = Misfit(residual=1.0, thermal=1.0, data=1.0, deviance=0.0)
        self.history = History()
        self.n_antennas = self.band.n_antennas
        """How many are in use."""
        self.shifts_held = False
        """Whether the calibrators are kept where they are."""
        self.weak_shapes_held = False
        """Whether weak sources keep their places and slopes, and only their powers are fitted."""
        self._sent = Update()

    @property
    def band(self) -> Band:
        return self.session.band

    @property
    def used_band(self) -> Band:
        """Without the subbands that are left out, which say nothing of slopes or shifts."""
        return self.session.used_band

    @property
    def n_subbands(self) -> int:
        return max(int(self.session.used.sum()), 1)

    @property
    def noise_share(self) -> float:
        """The residual over the stated noise, if it is less: near zero for exact covariances."""
        return min(1.0, self.misfit.residual / max(self.misfit.thermal, 1.0))

    @property
    def exact(self) -> bool:
        """Whether the covariances are far less noisy than their number of samples implies."""
        return self.noise_share < _EXACT_SHARE

    @property
    def sky_unmodelled(self) -> bool:
        """Whether the residual is mostly sky rather than noise, as on real stations."""
        return self.misfit.residual > 2 * self.misfit.thermal

    @property
    def has_signal(self) -> bool:
        """Whether the model explains more than it would of pure noise."""
        parameters = float(self.model.real_parameters(self.n_subbands, self.n_antennas))
        parameters += self.sources.parameters.size
        if self.model.free_delay is not None:
            parameters += self.model.free_delay.sum() * np.log(4 * self.n_subbands) / 2
        return bool(-self.misfit.deviance >= _LEAST_SIGNAL_PER_PARAMETER * parameters)

    @property
    def explained(self) -> float:
        """The share of the power above the noise that the model explains."""
        misfit = self.misfit
        noisy = misfit.residual > 0.6 * misfit.thermal
        signal = misfit.data - noisy * min(misfit.thermal, misfit.residual)
        return float(np.clip((misfit.data - misfit.residual) / signal, 0, 1)) if signal > 0 else 0.0

    def continued_on(self, few: Session) -> "State":
        """The same fit on a few of its subbands, with one history."""
        other = State(few, self.sources)
        other.history, other.n_antennas, other.misfit = self.history, self.n_antennas, self.misfit
        other.shifts_held = self.shifts_held
        if self.consensus is None:
            other.start_gains(PER_SUBBAND, cold_iterations=COLD_ITERATIONS)
        else:
            # The bandpass is left free, since its scale is kept at the agents.
            other.start_gains(replace(self.model, free_bandpass=True), self.consensus)
        return other

    def update(self, *, defer_sources: bool = False) -> Update:
        """What to send with the next request. With nothing new, agents reuse their last pass."""
        sent = self._sent
        sources = sent.sources if defer_sources else self.sources
        self._sent = Update(sources, self.consensus)
        return Update(
            None if sources is sent.sources else sources,
            None if self.consensus is sent.consensus else self.consensus,
        )

    def start_gains(
        self,
        model: GainModel,
        consensus: Consensus | None = None,
        *,
        bandpass: Array | None = None,
        cold_iterations: int = 0,
    ) -> None:
        """Switch the gain model. Free gains carry on from the last ones, unless started cold."""
        self.model, self.consensus = model, consensus
        update = Update(self.update().sources, consensus)
        self.session.ask_each(
            [
                StartGainsRequest(
                    update,
                    None if bandpass is None else bandpass[rows],
                    model.free_bandpass,
                    cold_iterations,
                )
                for rows in self.session.shares
            ]
        )
