"""Distributed hard thresholding (Algorithm 1.3): where in its sector each calibrator appears."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from paracal_center.fit.band import FEW_ROWS, spread
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import source_residual
from paracal_center.fit.top_k import largest_sums
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import GAIN, SHIFT
from paracal_common.steps.messages import (
    CorrelateRequest,
    FetchCorrelationsRequest,
    Sector,
    SkyGrid,
)

# A small dictionary is sent whole. Of a larger one, each agent first sends its strongest entries.
_WHOLE_DICTIONARY = 1024
_STRONGEST = 16
# Rows with under this share of the usual signal would only dilute a search.
_LEAST_ROW_WEIGHT = 0.25
# Grid points this many beams apart leave every source within reach of Newton steps.
_GRID_STEP_BEAMS = 0.6
# The grid's spacing grows as λ² and the beam only as λ, so the step is set by the long waves: by
# this quantile of the rows.
_LONG_WAVE_QUANTILE = 0.15
# A sector of more steps than this is searched coarsely first, and then around the peak.
_FIRST_GRID_STEPS = 24
# That can settle on a sidelobe. So if it finds under this share of the listed power, a grid is
# tried that is as fine as its cost allows, which grows as (steps x antennas)².
_FOUND_SHARE = 0.5
_MOST_GRID_STEPS = 256
_MOST_STEPS_BY_ANTENNAS = 8192


@bundle
class Peaks:
    """Dictionary entries, the strongest first."""

    index: Array
    gain: Array
    significance: Array


def search_rows(session: Session, estimate: Estimate) -> Array:
    """The rows of the band that dictionaries are correlated on."""
    candidates, weight = session.used, estimate.row_weight
    if weight is not None:
        candidates = candidates & (weight >= _LEAST_ROW_WEIGHT * np.median(weight))
    return spread(np.flatnonzero(candidates), FEW_ROWS)


def find_peaks(
    session: Session,
    estimate: Estimate,
    dictionary: Sector | SkyGrid,
    least_significance: float,
    fraction: float,
) -> Peaks:
    """Entries that are significant, and at least `fraction` of the strongest."""
    chosen = np.isin(np.arange(len(session.used)), search_rows(session, estimate))
    requests = [
        CorrelateRequest(
            dictionary if isinstance(dictionary, Sector) else None,
            dictionary if isinstance(dictionary, SkyGrid) else None,
            chosen[rows],
            dictionary.size if dictionary.size <= _WHOLE_DICTIONARY else _STRONGEST,
        )
        for rows in session.shares
    ]
    replies = session.ask_each(requests, at=estimate)

    def fetch(questions: Sequence[Array | float | None]) -> list[Array]:
        replies = session.ask_each(list(map(_fetch_request, questions)))
        return [np.asarray(x.bounds.values() if x.bounds else x.values) for x in replies]

    norms = np.array([reply.norm for reply in replies])
    norm = norms.sum()
    if not norm > 0:
        return Peaks(np.zeros(0, int), np.zeros(0), np.zeros(0))
    entries = largest_sums(
        [reply.entries for reply in replies],
        np.sqrt(norms) / np.sqrt(norms).sum(),
        fetch,
        least_significance * np.sqrt(norm),
        fraction,
    )
    assert entries.index is not None
    return Peaks(entries.index, entries.value / norm, entries.value / np.sqrt(norm))


def _fetch_request(question: Array | float | None) -> FetchCorrelationsRequest | None:
    if isinstance(question, float):
        return FetchCorrelationsRequest(None, question)
    return None if question is None else FetchCorrelationsRequest(question.astype("i4"), 0.0)


def square_grid(half_width: float, steps: int) -> Array:
    """(point, 2): `steps` points on each side of the middle, along both axes."""
    axis = np.arange(-steps, steps + 1) * half_width / max(steps, 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def search_sectors(
    session: Session, estimate: Estimate, calibrators: Sequence[int], half_width: float
) -> Estimate:
    """Move each calibrator in turn to the peak of its dictionary, and set its directional gain."""
    band, before = session.band, estimate.sources.parameters
    beams = band.beam_as_shift[search_rows(session, estimate)]
    step = _GRID_STEP_BEAMS * np.quantile(beams, _LONG_WAVE_QUANTILE, method="lower")
    steps = int(np.ceil(half_width / step))
    finest = min(steps, _MOST_GRID_STEPS, _MOST_STEPS_BY_ANTENNAS // band.n_antennas)
    for calibrator in calibrators:
        parameters = estimate.sources.parameters.copy()
        search = partial(_peak_of_sector, session, estimate, calibrator, half_width, steps)
        peak = search(_FIRST_GRID_STEPS)
        if finest > _FIRST_GRID_STEPS and peak[0] < _FOUND_SHARE:
            peak = max(peak, search(finest), key=lambda found: found[0])
        parameters[calibrator, GAIN], parameters[calibrator, SHIFT] = peak
        estimate = estimate.with_parameters(parameters)
    moved = source_residual(band, before, estimate.sources.parameters)
    session.progress.record("thresholding", moved)
    return estimate


def _peak_of_sector(
    session: Session,
    estimate: Estimate,
    calibrator: int,
    half_width: float,
    steps: int,
    most_steps: int,
) -> tuple[float, Array]:
    """The calibrator's directional gain and shift."""
    centre = np.zeros(2)
    while True:
        taken = min(steps, most_steps)
        shifts = centre + square_grid(half_width, taken)
        peaks = find_peaks(session, estimate, Sector(calibrator, shifts), 0.0, 1.0)
        if not len(peaks.index):
            return 0.0, np.zeros(2)
        centre = shifts[peaks.index[0]]
        if steps == taken:
            # The largest of n Gaussians is about √(2 log n). Such a peak says nothing of a shift.
            found = peaks.significance[0] > np.sqrt(2 * np.log(len(shifts))) + 1
            return peaks.gain[0], centre * found
        half_width, steps = half_width / taken, -(-steps // taken)
