"""Distributed hard thresholding (Algorithm 1.3): where in its sector each calibrator appears."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from paracal_center.band import spread
from paracal_center.source_fit import source_residual
from paracal_center.state import State
from paracal_center.top_k import largest_sums
from paracal_common.arrays import Array
from paracal_common.model.signal_model import GAIN, SHIFT
from paracal_common.steps.messages import (
    CorrelateRequest,
    Entries,
    FetchCorrelationsRequest,
    Sector,
    SkyGrid,
    Update,
)

SEARCH_SUBBANDS = 16
_STRONGEST = 64
_WHOLE_DICTIONARY = 1024
_MAX_GRID_STEPS = 24


@dataclass(frozen=True)
class Peaks:
    """Dictionary entries, the strongest first."""

    index: Array
    gain: Array
    significance: Array


def search_subbands(state: State) -> Array:
    """The rows of the band that dictionaries are correlated on."""
    candidates = state.session.used
    if state.subband_weight is not None:
        candidates = candidates & (state.subband_weight >= np.median(state.subband_weight) / 4)
    return spread(np.flatnonzero(candidates), SEARCH_SUBBANDS)


def find_peaks(
    state: State,
    update: Update,
    dictionary: Sector | SkyGrid,
    size: int,
    least_significance: float,
    fraction: float,
) -> Peaks:
    """Entries that are significant, and at least `fraction` of the strongest."""
    session = state.session
    chosen = np.isin(np.arange(len(session.used)), search_subbands(state))
    replies = session.ask_each(
        [
            CorrelateRequest(
                update,
                dictionary if isinstance(dictionary, Sector) else None,
                dictionary if isinstance(dictionary, SkyGrid) else None,
                chosen[rows],
                size if size <= _WHOLE_DICTIONARY else _STRONGEST,
            )
            for rows in session.shares
        ]
    )

    def fetch(questions: Sequence[Array | float | None]) -> list[Entries]:
        requests = [
            None
            if question is None
            else FetchCorrelationsRequest(None, question)
            if isinstance(question, float)
            else FetchCorrelationsRequest(question, 0.0)
            for question in questions
        ]
        return [reply.entries for reply in session.ask_each(requests)]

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


def square_grid(half_width: float, steps: int) -> Array:
    """(point, 2): `steps` points on each side of the middle, along both axes."""
    axis = np.arange(-steps, steps + 1) * half_width / max(steps, 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def search_sectors(state: State, calibrators: Sequence[int], half_width: float) -> None:
    """Move each calibrator in turn to the peak of its dictionary, and set its directional gain."""
    band, rows = state.band, search_subbands(state)
    # The dictionary's spacing grows as λ² and the beam only as λ: long waves set the step.
    beam = np.quantile((band.beam * band.nominal.relative_frequency**2)[rows], 0.15, method="lower")
    steps = int(np.ceil(half_width / (0.6 * beam)))
    before = state.sources.parameters
    for calibrator in calibrators:
        centre, width, remaining = np.zeros(2), half_width, steps
        while True:
            used_steps = min(remaining, _MAX_GRID_STEPS)
            shifts = centre + square_grid(width, used_steps)
            peaks = find_peaks(
                state, state.update(), Sector(calibrator, shifts), len(shifts), 0.0, 1.0
            )
            if not len(peaks.index) or remaining == used_steps:
                break
            centre, width = shifts[peaks.index[0]], width / used_steps
            remaining = -(-remaining // used_steps)
        parameters = state.sources.parameters.copy()
        parameters[calibrator, GAIN] = peaks.gain[0] if len(peaks.index) else 0
        # A peak that noise alone would give says nothing of the shift.
        found = len(peaks.index) and peaks.significance[0] > np.sqrt(2 * np.log(len(shifts))) + 1
        parameters[calibrator, SHIFT] = shifts[peaks.index[0]] if found else 0
        state.sources = replace(state.sources, parameters=parameters)
    state.history.record("thresholding", source_residual(band, before, state.sources.parameters))
