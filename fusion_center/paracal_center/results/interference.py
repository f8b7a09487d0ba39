"""Naming what disturbed a band: transmitters by their azimuth, and bursts of the Sun."""

from collections.abc import Iterator

import numpy as np

from paracal_center.fit.band import spread
from paracal_center.fit.outliers import SOUND_SHARE
from paracal_center.fit.session import Session
from paracal_center.flagging.before_fit import INTERFERENCE
from paracal_common.arrays import Array
from paracal_common.model.signal_model import unit_vectors
from paracal_common.steps.messages import SubbandFit

# Each costs an image, so this many of the disturbed rows stand for them all.
_LOCATED_ROWS = 8
# A peak that holds less of the residual than this is no single source.
_LEAST_SHARE = 0.1
# Peaks within this distance, in direction cosines, are one source.
_SAME_PLACE = 0.1
# A pixel's width on the horizon spans many degrees of elevation, so it reaches this high.
_HORIZON_SINE = 0.35
# A row in which the Sun is this many times its usual brightness holds a burst.
_BURST = 3.0


def disturbed_rows(session: Session, rows: SubbandFit, smooth: bool) -> Array:
    """(row,) bool. A row that is left out has right gains only under a `smooth` model."""
    left_out = (session.flags.row_reasons == INTERFERENCE) & smooth
    return np.asarray(left_out | (session.used & (rows.interference > 0)))


def rows_to_locate(disturbed: Array) -> Array:
    chosen = spread(np.flatnonzero(disturbed), _LOCATED_ROWS, to_the_ends=False)
    return np.isin(np.arange(len(disturbed)), chosen)


def name_interference(
    session: Session, rows: SubbandFit, disturbed: Array, peaks: Array
) -> tuple[str, ...]:
    """`peaks` is (row, 3): l, m and share, for the rows that were located."""
    band, notes = session.band, []
    sun, problem = band.nominal.flaring, band.problem
    bursts = (
        session.used
        & (rows.flare > _BURST * np.quantile(rows.flare[session.used], SOUND_SHARE))
        & (rows.flare > _BURST)
    )
    for same in _by_source(disturbed, peaks):
        direction = peaks[same & (peaks[:, 2] > _LEAST_SHARE), :2].astype(float).mean(axis=0)
        sun_lm = band.nominal.direction_lm[same.argmax(), band.nominal.owner == sun]
        if np.any(np.linalg.norm(sun_lm - direction, axis=1) < _SAME_PLACE):
            bursts |= same & ~session.used
        elif note := _transmitter(direction, bool(session.used[same].all())):
            notes.append(f"{note} in {problem.name_rows(band.rows[same])}.")
    if bursts.any():
        notes.append(f"The Sun bursts in {problem.name_rows(band.rows[bursts])}.")
    return tuple(notes)


def _by_source(disturbed: Array, peaks: Array) -> Iterator[Array]:
    """(row,) masks. A source gets the rows in which it was located, the disturbed rows that adjoin
    those, and the disturbed rows between them, as far as no other source was located there."""
    located, run = np.flatnonzero(peaks[:, 2] > _LEAST_SHARE), np.cumsum(~disturbed)
    if not len(located):
        return
    rows = np.arange(len(disturbed))
    place = peaks[located, :2].astype(float)
    source = np.argmax(np.linalg.norm(place[:, None] - place, axis=-1) < _SAME_PLACE, axis=1)
    nearest = np.abs(rows[:, None] - located).argmin(axis=1)
    after = np.searchsorted(located, rows).clip(1, max(len(located) - 1, 1)) % len(located)
    between = (located[0] < rows) & (rows < located[-1]) & (source[after] == source[after - 1])
    claimed = disturbed & (between | (run == run[located[nearest]]))
    for index in np.unique(source):
        yield claimed & (source[nearest] == index)


def _transmitter(direction_lm: Array, fitted: bool) -> str:
    """Free vectors also take up the sky model's errors, which are not worth a note."""
    east, north, up = unit_vectors(direction_lm)
    azimuth, outcome = np.degrees(np.arctan2(east, north)) % 360, "fitted" if fitted else "left out"
    if up < _HORIZON_SINE:
        return f"A transmitter on the horizon, at azimuth {azimuth:.0f}°, is {outcome}"
    if fitted:
        return ""
    elevation = np.degrees(np.arcsin(up))
    return f"A source at azimuth {azimuth:.0f}°, {elevation:.0f}° up, is left out"
