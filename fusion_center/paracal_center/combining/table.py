"""One polarisation's gains from all its slots: the steps, in order."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.combining.averaging import average
from paracal_center.combining.band_steps import find_band_steps
from paracal_center.combining.changes import find_states
from paracal_center.combining.history import History, trace
from paracal_center.combining.offsets import Offsets, fit_offsets
from paracal_center.combining.smoothing import smooth
from paracal_center.combining.snapshots import Series
from paracal_center.combining.template import make_template
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.signal_model import phasors
from paracal_common.solution.combined import Change

# The reference antenna's error is at most this many times a typical antenna's.
_MOST_REFERENCE_ERROR = 2.0


@dataclass(frozen=True)
class Table:
    gain: Array
    """(subband, antenna); NaN where there is none."""
    sigma: Array
    interpolated: Array
    """(subband,) bool."""
    delay_s: Array
    """(antenna,)."""
    reference: int
    faults: Array
    """(antenna,) text."""
    changes: tuple[Change, ...]
    offsets: Offsets
    used: Array
    """The numbers of the slots that contributed."""
    unlike: Array
    """Those of slots that were solved alone, but disagree with the rest."""
    stretches: int
    restart: tuple[int, int] | None = None
    """The slots between which most inputs changed at once. Only the later ones are used."""


def make_table(series: Series, reference: int = -1, *, smoothed: bool = True) -> Table:
    """Phases are referred to the antenna `reference`, if that is sound."""
    # NaN marks what is missing throughout, and arises wherever a sum is empty.
    with np.errstate(invalid="ignore", divide="ignore"):
        return _make_table(series, reference, smoothed)


def _make_table(series: Series, reference: int, smoothed: bool) -> Table:
    if not len(series.slots):
        return _empty(series)
    template = make_template(series)
    history = trace(series, template)
    unlike = history.judged & ~history.agrees & history.present.any(axis=1)
    if not history.agrees.any():
        if unlike.sum() < 2:
            return _empty(series)
        # No two slots agree, so the last is all that is known of the latest state.
        *others, final = np.flatnonzero(unlike)
        table = _make_table(series.part(slice(final, final + 1)), reference, smoothed)
        return replace(table, unlike=series.slots[others])
    last = np.flatnonzero(history.agrees)[-1]
    if unlike[last:].sum() > 1:
        table = _make_table(series.part(slice(last + 1, None)), reference, smoothed)
        if len(table.used) > max(len(table.unlike), 1):
            between = int(series.slots[last]), int(table.used[0])
            return replace(table, restart=table.restart or between)

    offsets = fit_offsets(series, history)
    states = find_states(series, history, offsets)
    mean = average(series, template, history, states.latest, offsets)
    mean, band_steps = find_band_steps(series, mean)
    gain, variance, changes = mean.gain, mean.variance, states.changes + band_steps
    delay_s = _slots_delays(history, states.latest)
    # Slots that share one smooth model and one stretch have nothing to add to it.
    if smoothed and not (mean.all_smooth and mean.stretches == 1 and np.ptp(mean.last_slot) == 0):
        model = smooth(mean, series.frequency_hz, template.measured)
        gain, variance = model.gain, model.variance
        delay_s = delay_s if np.isnan(model.delay_s).all() else model.delay_s
    variance = variance + offsets.variance(series.frequency_hz)
    if np.isnan(gain).all():
        return replace(_empty(series), faults=states.faults, changes=changes)

    steady = ~np.isin(np.arange(gain.shape[1]), [change.antenna for change in changes])
    reference = _choose_reference(gain, variance, steady & ~offsets.misplaced, reference)
    used = series.slots[states.latest.any(axis=1)]
    restart = _restart(series, history, unlike)
    return Table(
        gain=_referred(gain, reference),
        sigma=abs(gain) * np.sqrt(variance),
        interpolated=~template.measured & np.isfinite(gain).any(axis=1),
        delay_s=delay_s - delay_s[reference],
        reference=reference,
        faults=states.faults,
        changes=changes,
        offsets=offsets,
        used=used,
        unlike=series.slots[unlike & (series.slots > (restart[0] if restart else -1))],
        stretches=mean.stretches,
        restart=restart,
    )


def _restart(series: Series, history: History, unlike: Array) -> tuple[int, int] | None:
    """Whether the series begins with several slots of another state, before several of this."""
    first = int(history.agrees.argmax())
    if unlike[:first].sum() < 2 or history.agrees.sum() < 2:
        return None
    return int(series.slots[np.flatnonzero(unlike[:first])[-1]]), int(series.slots[first])


def _slots_delays(history: History, latest: Array) -> Array:
    delay_s = np.where(latest, history.delay_s, np.nan).astype(float)
    common = delay_s - delay_s[:, [np.isfinite(delay_s).sum(axis=0).argmax()]]
    return np.asarray(median(common, axis=0)[0])


def _choose_reference(gain: Array, variance: Array, steady: Array, wanted: int) -> int:
    """The wanted antenna, or else the first that is as widely and about as well solved as any."""
    coverage = np.isfinite(gain).sum(axis=0)
    error = median(np.where(np.isfinite(gain), variance, np.nan), axis=0)[0]
    sound = steady & (error <= _MOST_REFERENCE_ERROR**2 * np.nanmedian(error))
    if wanted >= 0 and steady[wanted] and 2 * coverage[wanted] > coverage.max():
        return wanted
    return int(np.argmax(2 * coverage + sound))


def _referred(gain: Array, reference: int) -> Array:
    """Where the reference has a gap, a subband is turned as the nearest one that has it."""
    known = np.flatnonzero(np.isfinite(gain[:, reference]))
    nearest = known[abs(np.arange(len(gain))[:, None] - known).argmin(axis=1)]
    gain = gain * phasors(-np.angle(gain[nearest, reference]))[:, None]
    gain[:, reference] = abs(gain[:, reference])
    return np.where(np.isfinite(gain), gain, complex(np.nan, np.nan))


def _empty(series: Series) -> Table:
    subbands, antennas = len(series.frequency_hz), len(series.antenna_enu_m)
    return Table(
        gain=np.full((subbands, antennas), complex(np.nan, np.nan)),
        sigma=np.full((subbands, antennas), np.nan),
        interpolated=np.zeros(subbands, bool),
        delay_s=np.full(antennas, np.nan),
        reference=-1,
        faults=np.full(antennas, "", object),
        changes=(),
        offsets=Offsets.none(0, antennas),
        used=series.slots[:0],
        unlike=series.slots[:0],
        stretches=0,
    )
