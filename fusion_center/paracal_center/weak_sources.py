"""Finding the sources that nobody listed, so that they are fitted rather than taken for noise."""

from dataclasses import replace

import numpy as np

from paracal_center.algorithm import ROUGH, Outcome, calibrate
from paracal_center.source_fit import apparent_power, weak_sources_shift
from paracal_center.state import State
from paracal_center.thresholding import (
    SEARCH_SUBBANDS,
    Peaks,
    find_peaks,
    search_subbands,
    square_grid,
)
from paracal_common.arrays import Array
from paracal_common.model.signal_model import DIRECTION, GAIN, N_PARAMETERS, SHIFT, apparent_sky
from paracal_common.steps.messages import SkyGrid

DETECTION_SIGMA = 6.0
_KEEP_SIGMA = 4.0
_MAX_HALF_WIDTH = 100
_MAX_TRACK_STEPS = 4
_MAX_SEARCHES = 16
_SETTLING_ITERATIONS = 8
# One search takes all separate peaks down to this share of the strongest: above its sidelobes.
_BATCH_FRACTION = 0.5
# A peak that holds less of the unexplained power than this is a ripple on diffuse emission.
_LEAST_SHARE = 0.01


def _sky_grid(state: State) -> SkyGrid:
    band, rows = state.band, search_subbands(state)
    pixel = float(band.beam[rows].min()) / 2
    stretch = band.nominal.relative_frequency[rows] ** -2.0
    pivot = float(np.median(stretch))
    steps = 0
    if weak_sources_shift(state.used_band):
        smear = np.mean(np.abs(stretch - pivot) / band.beam[rows])
        steps = int(np.clip(np.rint(state.used_band.sector * smear / 0.35), 0, _MAX_TRACK_STEPS))
    shifts = square_grid(state.used_band.sector * steps / (steps + 0.5), steps)
    half_width = int(np.ceil((1 + min(0.1, state.used_band.sector * pivot)) / pixel))
    centre = np.zeros(2)
    if half_width > _MAX_HALF_WIDTH:
        # An array this large sees only a patch of sky, around the source that it tracks.
        half_width = _MAX_HALF_WIDTH
        if half_width * pixel < 0.9:
            nominal = band.nominal
            centre = nominal.direction_lm[rows[0], nominal.owner == state.sources.reference][0]
    return SkyGrid(centre, pixel, half_width, shifts, pivot)


def _tracks(state: State, rows: Array) -> tuple[Array, Array]:
    """Each component's owner, and its (subband, component) position, as l + jm in beams."""
    sky = apparent_sky(state.band.nominal.take(rows), state.sources)
    position = sky.direction[..., 0] + 1j * sky.direction[..., 1]
    return sky.owner, position / state.band.beam[rows, None]


def _new_sources(state: State, grid: SkyGrid, peaks: Peaks, room: int) -> Array:
    """(source, parameter): the strongest peaks that stand apart."""
    band, rows = state.band, search_subbands(state)
    side = 2 * grid.half_width + 1
    track, north, east = np.unravel_index(peaks.index, (len(grid.shift_lm), side, side))
    shift = grid.shift_lm[track]
    at_pivot = grid.centre_lm + grid.pixel * (np.column_stack([east, north]) - grid.half_width)
    direction = at_pivot - grid.pivot * shift
    stretch = band.nominal.relative_frequency[rows, None] ** -2.0
    paths = (direction @ [1, 1j] + stretch * (shift @ [1, 1j])) / band.beam[rows, None]
    open_sky = np.linalg.norm(direction, axis=1) < 1.15
    # A bright source's own noise makes peaks within its beam, in the subbands that weigh most.
    weight = np.ones(len(rows)) if state.subband_weight is None else state.subband_weight[rows]
    for known in _tracks(state, rows)[1].T:
        open_sky &= weight @ (np.abs(paths - known[:, None]) > 0.7) > weight.sum() / 2
    chosen: list[int] = []
    while open_sky.any() and len(chosen) < room:
        chosen.append(int(open_sky.argmax()))
        open_sky &= np.mean(np.abs(paths - paths[:, chosen[-1], None]), axis=0) > 2
    parameters = np.zeros((len(chosen), N_PARAMETERS))
    parameters[:, GAIN] = peaks.gain[chosen]
    parameters[:, SHIFT] = shift[chosen]
    parameters[:, DIRECTION] = direction[chosen]
    return parameters


def prune(state: State, outcome: Outcome) -> bool:
    """Drop weak sources that faded, or ran into a brighter one. Returns whether any went."""
    sources, calibrators = state.sources, state.band.nominal.n_calibrators
    keep = sources.parameters[:, GAIN] > _KEEP_SIGMA * outcome.gain_sigma
    keep[:calibrators] = True
    owner, paths = _tracks(state, search_subbands(state))
    rank = np.where(np.arange(len(keep)) < calibrators, np.inf, sources.parameters[:, GAIN])
    for component in np.flatnonzero(owner >= calibrators):
        source = owner[component]
        close = np.mean(np.abs(paths - paths[:, component, None]), axis=0) < 0.35
        keep[source] &= not np.any(close & (rank[owner] > rank[source]))
    if keep.all():
        return False
    state.sources = replace(sources, parameters=sources.parameters[keep])
    return True


def _least_significance(state: State) -> float:
    misfit = state.misfit
    searched = misfit.thermal * len(search_subbands(state)) / state.n_subbands
    unexplained = searched * max(0.0, 1 - misfit.thermal / misfit.residual)
    return max(DETECTION_SIGMA, float(np.sqrt(_LEAST_SHARE * unexplained)))


def _search(state: State, defer_sources: bool = False) -> Array:
    """(source, parameter): new sources in the residual, as many as there is room for."""
    room = state.band.max_weak_sources + state.band.nominal.n_calibrators
    room -= len(state.sources.parameters)
    if room <= 0:
        return np.zeros((0, N_PARAMETERS))
    grid = _sky_grid(state)
    size = len(grid.shift_lm) * (2 * grid.half_width + 1) ** 2
    update = state.update(defer_sources=defer_sources)
    peaks = find_peaks(state, update, grid, size, _least_significance(state), _BATCH_FRACTION)
    return _new_sources(state, grid, peaks, room)


def _grow(state: State, found: Array) -> None:
    """Fit and search in turn, until nothing significant is left."""
    for _ in range(_MAX_SEARCHES):
        count = len(state.sources.parameters)
        parameters = np.concatenate([state.sources.parameters, found])
        state.sources = replace(state.sources, parameters=parameters)
        if prune(state, calibrate(state, ROUGH, 3)):
            calibrate(state, ROUGH, 1)
        if len(state.sources.parameters) <= count or not len(found := _search(state)):
            break
    prune(state, calibrate(state, ROUGH, _SETTLING_ITERATIONS))


def add_weak_sources(state: State, converged: bool) -> bool:
    """Returns whether any source was added."""
    if not state.band.options.weak_sources or not state.has_signal:
        return False
    at_start = len(state.sources.parameters)
    if state.n_subbands <= 2 * SEARCH_SUBBANDS:
        _settle_and_grow(state, converged)
    elif len(_search(state, defer_sources=converged)):
        with state.session.narrowed(search_subbands(state)) as few:
            narrow = state.continued_on(few)
            _settle_and_grow(narrow, converged=False)
        if len(narrow.sources.parameters) != at_start:
            state.sources, state.weak_shapes_held = narrow.sources, state.shifts_held
            if not state.shifts_held:  # else the sky that is left hides the few subbands' errors
                calibrate(state, ROUGH, 1)
    return len(state.sources.parameters) > at_start


def _settle_and_grow(state: State, converged: bool) -> None:
    # The calibrators' own errors must not pass for new sources.
    if not converged:
        calibrate(state, ROUGH, _SETTLING_ITERATIONS)
    if state.has_signal and len(found := _search(state)):
        _grow(state, found)


def sort_weak_sources(state: State) -> None:
    """Brightest first."""
    calibrators = state.band.nominal.n_calibrators
    order = calibrators + np.argsort(-apparent_power(state.used_band, state.sources)[calibrators:])
    if np.any(np.diff(order) < 0):
        parameters = state.sources.parameters[np.r_[np.arange(calibrators), order]]
        state.sources = replace(state.sources, parameters=parameters)
