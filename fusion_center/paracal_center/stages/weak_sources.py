"""Finding the sources that nobody listed, so that they are fitted rather than taken for noise."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.algorithm import Fit, calibrate
from paracal_center.fit.band import Band, has_many_rows
from paracal_center.fit.convergence import ROUGH
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import start_gains
from paracal_center.fit.outliers import CHANCE_SIGMA
from paracal_center.fit.session import Session
from paracal_center.fit.thresholding import Peaks, find_peaks, search_rows, square_grid
from paracal_center.fit.unknowns import Freedom, apparent_power, weak_sources_shift
from paracal_center.gain_models.kinds import Bandpass
from paracal_common.arrays import Array
from paracal_common.model.signal_model import (
    DIRECTION,
    GAIN,
    N_PARAMETERS,
    SHIFT,
    Sources,
    apparent_sky,
)
from paracal_common.steps.messages import SkyGrid

# Among a million entries of a dictionary, noise reaches this once in a thousand searches.
_DETECTION_SIGMA = 6.0
# A peak that holds less of the unexplained power than this is a ripple on diffuse emission.
_LEAST_SHARE = 0.01
# One search takes all separate peaks down to this share of the strongest: above its sidelobes.
_BATCH_FRACTION = 0.5
# Each search halves the brightness that is left, so this many span any real sky.
_MOST_SEARCHES = 16
# New sources are near their peaks, so a few iterations do before the next search.
_AFTER_SEARCH = ROUGH.within(3)
_SETTLING = ROUGH.within(8)
# These bound a dictionary's cost: pixels on each side of the middle, and likewise trial shifts.
_MOST_HALF_WIDTH = 100
_MOST_TRACK_STEPS = 4
# The grid reaches this far past the horizon, for sources that are shifted over it.
_PAST_HORIZON = 0.1
# A grid that reaches this far covers nearly all that an antenna sees.
_WHOLE_SKY = 0.9
# Distances in beams. Sources or tracks closer than the first cannot be told apart. A source's own
# noise makes peaks within the second, and its first sidelobe within the third.
_SAME_BEAMS = 0.35
_MAIN_LOBE_BEAMS = 0.7
_SIDELOBE_BEAMS = 2.0

_NONE = np.zeros((0, N_PARAMETERS))


def add_weak_sources(
    session: Session, estimate: Estimate, freedom: Freedom, found: Array | None = None
) -> Estimate:
    """`found` is the outcome of `find_weak_sources` on a converged fit, if there is one."""
    if not session.band.options.weak_sources or not session.has_signal(estimate):
        return estimate
    session.progress.stage = "weak sources"
    if not has_many_rows(session.n_rows):
        return _grow(session, estimate, freedom, found)
    if found is None and not len(find_weak_sources(session, estimate)):
        return estimate
    with session.narrowed(search_rows(session, estimate)) as few:
        sources = _grow(few, _carried_to(few, estimate), freedom, None).sources
    if len(sources.parameters) == len(estimate.sources.parameters):
        return estimate
    estimate = replace(estimate, sources=sources)
    # Refit on all rows, unless sky errors outweigh the error of having used a few.
    if freedom.weak_shapes:
        return calibrate(session, estimate, freedom, ROUGH.within(1)).estimate
    return estimate


def find_weak_sources(session: Session, estimate: Estimate) -> Array:
    """(source, parameter): new sources in the residual, as many as there is room for."""
    band, rows = session.band, search_rows(session, estimate)
    room = band.max_weak_sources + band.nominal.n_calibrators - len(estimate.sources.parameters)
    if room <= 0 or not band.options.weak_sources or not session.has_signal(estimate):
        return _NONE
    searched = estimate.misfit.thermal * len(rows) / session.n_rows
    unexplained = searched * max(0.0, 1 - 1 / estimate.inflation)
    least = max(_DETECTION_SIGMA, float(np.sqrt(_LEAST_SHARE * unexplained)))
    grid = _sky_grid(session.used_band, band.take(rows), estimate.sources.reference)
    peaks = find_peaks(session, estimate, grid, least, _BATCH_FRACTION)
    weight = np.ones(len(rows)) if estimate.row_weight is None else estimate.row_weight[rows]
    direction, shift, paths = _peak_paths(band.take(rows), grid, peaks)
    open_sky = np.ones(len(direction), bool)
    for known in _tracks(band.take(rows), estimate.sources)[1].T:
        open_sky &= weight @ (np.abs(paths - known[:, None]) > _MAIN_LOBE_BEAMS) > weight.sum() / 2
    chosen = _apart(direction, paths, grid, open_sky, room)
    parameters = new_sources(direction[chosen], peaks.gain[chosen])
    parameters[:, SHIFT] = shift[chosen]
    return parameters


def new_sources(direction_lm: Array, gain: Array) -> Array:
    """(source, parameter)."""
    parameters = np.zeros((len(gain), N_PARAMETERS))
    parameters[:, GAIN], parameters[:, DIRECTION] = gain, direction_lm
    return parameters


def whole_sky_grid(band: Band) -> SkyGrid:
    """Without shifts, and as fine as its size allows."""
    pixel = max(float(band.beam.min()) / 2, (1 + _PAST_HORIZON) / _MOST_HALF_WIDTH)
    half_width = int(np.ceil((1 + _PAST_HORIZON) / pixel))
    return SkyGrid(np.zeros(2), pixel, half_width, np.zeros((1, 2)), 1.0)


def separate_peaks(band: Band, grid: SkyGrid, peaks: Peaks, most: int) -> Array:
    """(peak, 2): the directions of the strongest that stand apart."""
    direction, _, paths = _peak_paths(band, grid, peaks)
    result: Array = direction[_apart(direction, paths, grid, np.ones(len(direction), bool), most)]
    return result


def pruned(session: Session, fit: Fit) -> Estimate:
    """Without weak sources that faded, or ran into a brighter one; the same object if none did."""
    sources, calibrators = fit.estimate.sources, session.band.nominal.n_calibrators
    keep = sources.parameters[:, GAIN] > CHANCE_SIGMA * fit.power_sigma
    keep[:calibrators] = True
    owner, paths = _tracks(session.band.take(search_rows(session, fit.estimate)), sources)
    rank = np.where(np.arange(len(keep)) < calibrators, np.inf, sources.parameters[:, GAIN])
    for component in np.flatnonzero(owner >= calibrators):
        source = owner[component]
        close = np.mean(np.abs(paths - paths[:, component, None]), axis=0) < _SAME_BEAMS
        keep[source] &= not np.any(close & (rank[owner] > rank[source]))
    return fit.estimate if keep.all() else fit.estimate.with_parameters(sources.parameters[keep])


def brightest_first(session: Session, estimate: Estimate) -> Estimate:
    """With the weak sources in order; the same object if they are already."""
    calibrators = session.band.nominal.n_calibrators
    power = apparent_power(session.used_band, estimate.sources)
    order = np.r_[np.arange(calibrators), calibrators + np.argsort(-power[calibrators:])]
    if np.all(np.diff(order) > 0):
        return estimate
    return estimate.with_parameters(estimate.sources.parameters[order])


def _carried_to(few: Session, estimate: Estimate) -> Estimate:
    """The same fit on a few of its rows. The bandpass is freed, as only agents know its scale."""
    model = estimate.model if estimate.model.free_bandpass else Bandpass(estimate.model.terms)
    estimate = replace(estimate, model=model, row_weight=None)
    start_gains(few, estimate, cold=estimate.consensus is None)
    return estimate


def _grow(session: Session, estimate: Estimate, freedom: Freedom, found: Array | None) -> Estimate:
    """Fit and search in turn, until nothing significant is left."""
    freedom = replace(freedom, weak_shapes=True)
    if found is None:
        # The calibrators' own errors must not pass for new sources.
        estimate = calibrate(session, estimate, freedom, _SETTLING).estimate
        found = find_weak_sources(session, estimate)
    if not len(found):
        return estimate
    for _ in range(_MOST_SEARCHES):
        known = estimate.sources.parameters
        grown = estimate.with_parameters(np.concatenate([known, found]))
        fit = calibrate(session, grown, freedom, _AFTER_SEARCH)
        estimate = pruned(session, fit)
        if estimate is not fit.estimate:
            estimate = calibrate(session, estimate, freedom, ROUGH.within(1)).estimate
        if len(estimate.sources.parameters) <= len(known):
            break
        if not len(found := find_weak_sources(session, estimate)):
            break
    return pruned(session, calibrate(session, estimate, freedom, _SETTLING))


def _sky_grid(band: Band, searched: Band, reference: int) -> SkyGrid:
    pixel = float(searched.beam.min()) / 2
    stretch = searched.nominal.relative_frequency**-2.0
    pivot = float(np.median(stretch))
    steps = 0
    if weak_sources_shift(band):
        smear = np.mean(np.abs(stretch - pivot) / searched.beam)
        steps = int(np.clip(np.rint(band.sector * smear / _SAME_BEAMS), 0, _MOST_TRACK_STEPS))
    shifts = square_grid(band.sector * steps / (steps + 0.5), steps)
    half_width = int(np.ceil((1 + min(_PAST_HORIZON, band.sector * pivot)) / pixel))
    half_width, centre = min(half_width, _MOST_HALF_WIDTH), np.zeros(2)
    if band.nominal.diffuse is not None:
        return whole_sky_grid(searched)
    if half_width * pixel < _WHOLE_SKY:
        # An array this large sees only a patch of sky, around the source that it tracks.
        centre = searched.nominal.direction_lm[0, searched.nominal.owner == reference][0]
    return SkyGrid(centre, pixel, half_width, shifts, pivot)


def _tracks(band: Band, sources: Sources) -> tuple[Array, Array]:
    """Each component's owner, and its (row, component) position, as l + jm in beams."""
    sky = apparent_sky(band.nominal, sources)
    points = sky.owner != (-1 if band.nominal.diffuse is None else band.nominal.diffuse.source)
    position = sky.direction[:, points, :2] @ np.array([1, 1j])
    return sky.owner[points], position / band.beam[:, None]


def _peak_paths(band: Band, grid: SkyGrid, peaks: Peaks) -> tuple[Array, Array, Array]:
    """Each peak's direction and shift, and its (row, peak) position, as l + jm in beams."""
    side = 2 * grid.half_width + 1
    track, north, east = np.unravel_index(peaks.index, (len(grid.shift_lm), side, side))
    shift = grid.shift_lm[track]
    at_pivot = grid.centre_lm + grid.pixel * (np.column_stack([east, north]) - grid.half_width)
    direction = at_pivot - grid.pivot * shift
    stretch = band.nominal.relative_frequency[:, None] ** -2.0
    return (
        direction,
        shift,
        (direction @ [1, 1j] + stretch * (shift @ [1, 1j])) / band.beam[:, None],
    )


def _apart(direction: Array, paths: Array, grid: SkyGrid, allowed: Array, most: int) -> list[int]:
    """The strongest peaks in the sky that are not sidelobes of stronger ones."""
    allowed = allowed & (np.linalg.norm(direction, axis=1) < 1 + _PAST_HORIZON + grid.pixel)
    chosen: list[int] = []
    while allowed.any() and len(chosen) < most:
        chosen.append(int(allowed.argmax()))
        allowed &= np.mean(np.abs(paths - paths[:, chosen[-1], None]), axis=0) > _SIDELOBE_BEAMS
    return chosen
