"""The steps of a solve. Each class mirrors its namesake in `agent.proto`, which documents it."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Self

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Basis, Consensus, Curvature, Gradient
from paracal_common.model.listing import Record
from paracal_common.model.signal_model import NominalSky, Sources
from paracal_common.options import Options
from paracal_common.steps.levels import Levels
from paracal_common.steps.parts import stack, total
from paracal_common.steps.protocol import Reply, Step


@bundle
class Update:
    sources: Sources | None = None
    consensus: Consensus | None = None
    reweight: bool = False


@bundle
class UpdatingStep(Step[Reply]):
    """A step before which the agent hears of the center's latest estimates."""

    update: Update = field(default=Update(), kw_only=True)

    def after(self, update: Update) -> Self:
        return replace(self, update=update)


@bundle
class Misfit:
    residual: float
    thermal: float
    data: float
    deviance: float
    interferers: float = 0.0


@bundle
class SubbandFit:
    bandpass: Array
    residual: Array
    thermal: Array
    model: Array
    inflation: Array
    significance: Array
    self_noise: Array
    interference: Array
    flare: Array


@bundle
class OpenSolveResponse:
    log_power: Array
    coherence: Array
    invalid_entries: Array


@bundle
class OpenSolveRequest(Step[OpenSolveResponse]):
    options: Options
    records: tuple[Record, ...]
    polarisation: int
    frequency_hz: Array
    n_samples: Array
    min_baseline_m: Array
    antennas: Array | None
    antenna_enu_m: Array
    sky: NominalSky
    double_precision: bool


@bundle
class ExcludeResponse:
    pass


@bundle
class ExcludeRequest(Step[ExcludeResponse]):
    samples: Array
    subbands: Array
    curvature_weight: Array
    sampled_baselines: int


@bundle
class StartGainsResponse:
    pass


@bundle
class StartGainsRequest(UpdatingStep[StartGainsResponse]):
    consensus: Consensus | None
    basis: Basis | None
    bandpass: Array | None
    free_bandpass: bool
    cold_iterations: int
    turned_from: Array | None = None
    interferers: bool = False

    def after(self, update: Update) -> Self:
        return replace(self, update=replace(update, consensus=None))


@bundle
class GainStepResponse:
    gradient: Gradient | None
    penalty: Curvature | None
    drifted_subbands: int
    distance: float
    signal: float
    local_residuals: Array
    primal_residual: float
    misfit: Misfit


@bundle
class GainStepRequest(UpdatingStep[GainStepResponse]):
    refresh_penalty: bool


@bundle
class SourceStepResponse:
    score: Array
    information: Array | None
    noise_residual: float
    misfit: Misfit


@bundle
class SourceStepRequest(UpdatingStep[SourceStepResponse]):
    parameters: Array
    want_information: bool


@bundle
class Sector:
    source: int
    shift_lm: Array

    @property
    def size(self) -> int:
        return len(self.shift_lm)


@bundle
class SkyGrid:
    centre_lm: Array
    pixel: float
    half_width: int
    shift_lm: Array
    pivot: float
    against_model: bool = False

    @property
    def size(self) -> int:
        return len(self.shift_lm) * (2 * self.half_width + 1) ** 2


@bundle
class Entries:
    index: Array | None
    value: Array


@bundle
class CorrelateResponse:
    entries: Entries
    norm: float


@bundle
class CorrelateRequest(UpdatingStep[CorrelateResponse]):
    sector: Sector | None
    sky_grid: SkyGrid | None
    subbands: Array
    strongest: int


@bundle
class FetchCorrelationsResponse:
    values: Array | None
    bounds: Levels | None = None


@bundle
class FetchCorrelationsRequest(Step[FetchCorrelationsResponse]):
    index: Array | None
    level: float


@bundle
class FreeGains:
    gain: Array
    precision: Array
    precision_scale: Array


@bundle
class OwnGainsResponse:
    gains: FreeGains
    subbands: SubbandFit
    antenna_excess: Array
    antenna_model: Array
    distance: float
    faintest_share: Array
    misfit: Misfit


@bundle
class OwnGainsRequest(UpdatingStep[OwnGainsResponse]):
    pass


@bundle
class ExamineResponse:
    bulk: float
    residual: float
    without_sky: float
    placed: Array


@bundle
class ExamineRequest(UpdatingStep[ExamineResponse]):
    subbands: Array
    suspects: Array
    least_saving: float | None = None


@bundle
class ErrorSums:
    gain_information: Curvature | None
    gain_scatter: Curvature | None
    source_information: Array
    source_scatter: Array


@bundle
class FinishResponse:
    noise_power: Array
    gains: FreeGains | None
    subbands: SubbandFit
    sums: ErrorSums
    images: tuple[Levels, ...]
    peaks: Array
    long_baselines: Array | None


@bundle
class FinishRequest(UpdatingStep[FinishResponse]):
    parameters: Array
    image_subband: int | None
    image_grid: SkyGrid | None
    located: Array


@bundle
class CrossHandsResponse:
    overlap: Array
    leakage: Array


@bundle
class CrossHandsRequest(Step[CrossHandsResponse]):
    gain: Array
    power: Array
    diagnosed: Array


@bundle
class CloseSolveResponse:
    pass


@bundle
class CloseSolveRequest(Step[CloseSolveResponse]):
    pass


def join_own_gains(parts: Sequence[OwnGainsResponse]) -> OwnGainsResponse:
    return OwnGainsResponse(
        gains=stack([part.gains for part in parts]),
        subbands=stack([part.subbands for part in parts]),
        antenna_excess=total([part.antenna_excess for part in parts]),
        antenna_model=total([part.antenna_model for part in parts]),
        faintest_share=stack([part.faintest_share for part in parts]),
        misfit=total([part.misfit for part in parts]),
        distance=sum(part.distance for part in parts),
    )


def join_finishes(parts: Sequence[FinishResponse]) -> FinishResponse:
    return FinishResponse(
        noise_power=stack([part.noise_power for part in parts]),
        gains=stack([part.gains for part in parts]),
        subbands=stack([part.subbands for part in parts]),
        sums=total([part.sums for part in parts]),
        images=next((part.images for part in parts if part.images), ()),
        peaks=stack([part.peaks for part in parts]),
        long_baselines=stack([part.long_baselines for part in parts]),
    )
