"""One solve's state at an agent, and the handler of each step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from paracal_agent import gain_steps, sky_steps, summaries
from paracal_agent.baselines import baselines_of
from paracal_agent.block import Block
from paracal_agent.covariances import Covariances
from paracal_agent.cross_hands import cross_hands
from paracal_agent.dictionary import strongest_entries
from paracal_agent.examination import examine
from paracal_agent.gain_steps import LocalAdmm
from paracal_agent.reading import read_in_pieces, read_rows
from paracal_agent.resources import Resources
from paracal_agent.sky.galaxy import Galaxy
from paracal_agent.sky.model import Geometry, SkyModel
from paracal_agent.sky.points import PointSky
from paracal_agent.sky.real import RealSky
from paracal_common.arrays import Array, upper_triangle
from paracal_common.errors import InputError
from paracal_common.limits import MAX_ANTENNAS, MAX_COMPONENTS, MAX_DICTIONARY, MAX_SUBBANDS
from paracal_common.model.listing import Reader
from paracal_common.sky.survey_map import SkyMap
from paracal_common.steps import messages
from paracal_common.steps.levels import round_up
from paracal_common.steps.parts import (
    in_single_precision,
    in_three_bytes,
    stack,
    take,
    to_seven_digits,
    total,
)
from paracal_common.steps.protocol import Reply, Step

Result = TypeVar("Result")

# Covariance entries in a block: enough to amortise Python's overhead. Under a memory limit, few
# enough to stream.
_MOST_ENTRIES = 2**23
_MOST_STREAMED_ENTRIES = 2**21
_MOST_SUBBANDS = 128
_LEAST_ENTRIES = 2**19
# An exact image holds a steering vector for each pixel.
_MOST_PIXELS = 2**16
# Bounds on correlations go in steps of this share of the level that matters.
_BOUND_STEP = 0.2


def _require_at_most(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"The request has {size} {what}; the limit is {limit}. Ask for fewer.")


def _cut_into_blocks(subbands: int, antennas: int, resources: Resources) -> list[slice]:
    entries, threads = subbands * antennas**2, resources.threads
    most = _MOST_STREAMED_ENTRIES if resources.limited else _MOST_ENTRIES
    count = max(-(-entries // most), -(-subbands // _MOST_SUBBANDS))
    count = -(-count // threads) * threads
    count = max(1, min(count, entries // _LEAST_ENTRIES, subbands))
    return [slice(subbands * n // count, subbands * (n + 1) // count) for n in range(count)]


class LocalSolve:
    """An agent's share of one time slot and polarisation."""

    def __init__(
        self,
        request: messages.OpenSolveRequest,
        reader: Callable[[str], Reader],
        resources: Resources,
        sky_map: Callable[[], SkyMap],
    ) -> None:
        positions = request.antenna_enu_m
        _require_at_most(len(positions), MAX_ANTENNAS, "antennas")
        _require_at_most(len(request.records), MAX_SUBBANDS, "subbands")
        self._request, self._resources = request, resources
        self._admm: dict[Block, LocalAdmm] = {}
        self._correlations: Array = np.zeros(0)
        self._coefficients: Array = np.zeros(0)
        self._blocks: list[Block] = []
        self._baselines = baselines = baselines_of(positions)

        hands = (request.polarisation, request.polarisation)
        self._reader, self._sky_map = reader, sky_map

        def make_sky(subbands: slice, geometry: Geometry, data: Covariances) -> SkyModel:
            if request.sky.exact:
                return PointSky(geometry, data)
            diffuse, frequency_hz = geometry.nominal.diffuse, request.frequency_hz[subbands]
            galaxy = Galaxy(diffuse, sky_map, hands, frequency_hz, resources) if diffuse else None
            return RealSky(geometry, data, baselines, galaxy, resources)

        def load(subbands: slice) -> Block | Exception:
            read = partial(
                read_in_pieces, request.records[subbands], reader, hands, request.antennas
            )
            try:
                return Block(
                    request,
                    subbands,
                    read,
                    baselines.length_m,
                    partial(make_sky, subbands),
                    resources,
                )
            except Exception as error:  # raised below, once the other blocks can be released
                return error

        slices = _cut_into_blocks(len(request.records), len(positions), resources)
        loaded = resources.map(load, slices)
        self._blocks = [block for block in loaded if isinstance(block, Block)]
        for outcome in loaded:
            if isinstance(outcome, Exception):
                self.close()
                raise outcome
        self.opened = stack([summaries.opening(block) for block in self._blocks])

    def handle(self, request: Step[Reply]) -> Reply:
        handlers: dict[type, Callable[[Any], Any]] = {
            messages.ExcludeRequest: self._exclude,
            messages.StartGainsRequest: self._start_gains,
            messages.GainStepRequest: self._gain_step,
            messages.SourceStepRequest: self._source_step,
            messages.CorrelateRequest: self._correlate,
            messages.FetchCorrelationsRequest: self._fetch_correlations,
            messages.OwnGainsRequest: self._own_gains,
            messages.ExamineRequest: self._examine,
            messages.CrossHandsRequest: self._cross_hands,
            messages.FinishRequest: self._finish,
        }
        reply: Reply = handlers[type(request)](request)
        return reply

    def close(self) -> None:
        for block in self._blocks:
            block.release()
        self._blocks, self._admm = [], {}

    def _measured(
        self, update: messages.Update, work: Callable[[Block], Result], *, summed: bool = False
    ) -> list[Result]:
        """`_each`, with a pass over each block's data before the work on it."""

        def run(block: Block) -> Result:
            block.measure()
            return work(block)

        return self._each(update, run, summed=summed)

    def _each(
        self, update: messages.Update, work: Callable[[Block], Result], *, summed: bool = False
    ) -> list[Result]:
        """Bring every block up to date, and then do `work` on it.

        A block whose samples are all left out adds nothing to results that are `summed`.
        """
        if update.sources is not None:
            sky = self._request.sky
            components = len(update.sources.parameters) - sky.n_calibrators + len(sky.owner)
            _require_at_most(components, MAX_COMPONENTS, "sky components")
        consensus = update.consensus
        if consensus is not None and self._admm:
            self._coefficients = self._coefficients + consensus.coefficients
            consensus = replace(consensus, coefficients=self._coefficients)

        # A start on the wrong sky may overflow. The center sees that in its sums, and says so.
        @np.errstate(over="ignore", invalid="ignore")
        def run(block: Block) -> Result:
            if update.reweight:
                block.reweight()
            if update.sources is not None:
                block.set_sources(update.sources)
            if consensus is not None and block in self._admm:
                self._admm[block].follow(consensus)
            result = work(block)
            block.sky.end_step()
            block.data.end_step()
            return result

        live = [block for block in self._blocks if not summed or block.data.scale.any()]
        return self._resources.map(run, live or self._blocks[:1])

    def _exclude(self, request: messages.ExcludeRequest) -> messages.ExcludeResponse:
        self._each(messages.Update(), lambda block: block.exclude(request))
        return messages.ExcludeResponse()

    def _start_gains(self, request: messages.StartGainsRequest) -> messages.StartGainsResponse:
        def start(block: Block) -> None:
            block.free_bandpass = request.free_bandpass
            if request.bandpass is not None:
                block.bandpass = request.bandpass[block.subbands]
            if request.consensus is not None and request.basis is not None:
                basis, options = request.basis.take(block.subbands), self._request.options
                self._admm[block] = LocalAdmm(block, basis, request.consensus, options)
            elif request.cold_iterations:
                gain_steps.cold_start(block, request.cold_iterations, request.interferers)
            elif request.turned_from is not None:
                gain_steps.turn_from(block, request.turned_from, request.interferers)
            else:
                block.set_shape(block.shape)
                if request.interferers:
                    block.sky.allow_interferers()

        self._admm = {}
        if request.consensus is not None:
            self._coefficients = request.consensus.coefficients.astype(complex)
        self._each(request.update, start)
        return messages.StartGainsResponse()

    def _gain_step(self, request: messages.GainStepRequest) -> messages.GainStepResponse:
        def step(block: Block) -> messages.GainStepResponse:
            if block in self._admm:
                return self._admm[block].step(request.refresh_penalty)
            return gain_steps.free_step(block)

        reply = total(self._measured(request.update, step, summed=True))
        # These only set the next step, so rounding them leaves no error in the answer. The
        # penalty needs more digits, since an antenna with few rows makes its matrix nearly
        # singular.
        return replace(
            reply,
            gradient=in_three_bytes(reply.gradient),
            penalty=in_single_precision(reply.penalty),
        )

    def _source_step(self, request: messages.SourceStepRequest) -> messages.SourceStepResponse:
        step = partial(
            sky_steps.source_step,
            parameters=request.parameters,
            want_information=request.want_information,
        )
        reply = total(self._measured(request.update, step, summed=True))
        if reply.information is None:
            return reply
        triangle = reply.information[upper_triangle(len(reply.score))]
        return replace(reply, information=in_single_precision(triangle))

    def _correlate(self, request: messages.CorrelateRequest) -> messages.CorrelateResponse:
        correlate: Callable[[Block, Array], tuple[Array, float]]
        if request.sector is not None:
            size = request.sector.size
            correlate = partial(sky_steps.correlate_sector, sector=request.sector)
        elif request.sky_grid is not None:
            size = request.sky_grid.size
            correlate = partial(sky_steps.correlate_sky, grid=request.sky_grid)
        else:
            raise InputError("The request names no dictionary. Give a sector or a sky grid.")
        _require_at_most(size, MAX_DICTIONARY, "dictionary entries")

        def part(block: Block) -> tuple[Array, float] | None:
            subbands = np.flatnonzero(request.subbands[block.subbands] & block.used)
            return correlate(block, subbands) if len(subbands) else None

        parts = [part for part in self._each(request.update, part) if part is not None]
        if not parts:
            self._correlations = np.zeros(0)
            return messages.CorrelateResponse(messages.Entries(None, self._correlations), 0.0)
        self._correlations = sum((values for values, _ in parts[1:]), parts[0][0])
        entries = strongest_entries(self._correlations, request.strongest)
        return messages.CorrelateResponse(entries, sum(norm for _, norm in parts))

    def _fetch_correlations(
        self, request: messages.FetchCorrelationsRequest
    ) -> messages.FetchCorrelationsResponse:
        if request.index is not None:
            return messages.FetchCorrelationsResponse(self._correlations[request.index])
        bounds = round_up(self._correlations, request.level, _BOUND_STEP * abs(request.level))
        return messages.FetchCorrelationsResponse(None, bounds)

    def _own_gains(self, request: messages.OwnGainsRequest) -> messages.OwnGainsResponse:
        reply = messages.join_own_gains(self._measured(request.update, summaries.own_gains))
        if self._request.options.tolerance is not None:
            return reply
        # Flags and the choice of a model need no more.
        return replace(
            reply,
            gains=replace(reply.gains, gain=to_seven_digits(reply.gains.gain)),
            antenna_excess=to_seven_digits(reply.antenna_excess),
            antenna_model=to_seven_digits(reply.antenna_model),
        )

    def _examine(self, request: messages.ExamineRequest) -> messages.ExamineResponse:
        reply = total(self._measured(request.update, partial(examine, request=request)))
        return replace(reply, placed=in_single_precision(reply.placed))

    def _cross_hands(self, request: messages.CrossHandsRequest) -> messages.CrossHandsResponse:
        opened = self._request
        files = {record.file for record in opened.records}
        if opened.sky.exact or not all(self._reader(file).listing.cross_hands for file in files):
            raise InputError("This solve has no cross-hands to compare with a real sky.")

        def compare(block: Block) -> messages.CrossHandsResponse:
            raw = read_rows(opened.records[block.subbands], self._reader, (0, 1), opened.antennas)
            own = take(request, block.subbands)
            return cross_hands(own, raw, block.geometry, self._baselines, self._sky_map)

        parts = self._each(messages.Update(), compare)
        overlap, leakage = stack([x.overlap for x in parts]), total([x.leakage for x in parts])
        return messages.CrossHandsResponse(overlap, leakage)

    def _finish(self, request: messages.FinishRequest) -> messages.FinishResponse:
        if request.image_grid is not None:
            _require_at_most(request.image_grid.size, _MOST_PIXELS, "pixels")

        def finish(block: Block) -> messages.FinishResponse:
            smooth = self._admm[block].smooth if block in self._admm else None
            return summaries.finish(block, smooth, request, self._request)

        reply = messages.join_finishes(self._measured(request.update, finish))
        # Beside a polynomial, a delay's curvature is a small difference of large sums.
        delays = reply.sums.gain_information and reply.sums.gain_information.delay is not None
        return reply if delays else replace(reply, sums=to_seven_digits(reply.sums))
