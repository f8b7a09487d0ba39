"""A job's combined gains, with their verdict and what to say of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from paracal_center.combining import wording
from paracal_center.combining.standing import Standing
from paracal_center.combining.table import Table
from paracal_center.combining.xy_phase import SlotPhase, combine_xy_phase
from paracal_center.job.day import Day
from paracal_center.job.weak_slots import UNCHECKED
from paracal_center.verdict.findings import Findings, noted, poor
from paracal_common.arrays import Array
from paracal_common.solution.combined import Combined
from paracal_common.solution.precision import typical_phase_error_deg
from paracal_common.text import index_ranges

# With a complex error of 60%, a gain is no better than a guess.
_USELESS_ERROR_DEG = 24.0
# Gains that faint slots found together can be made of noise alone, and then seem good to 20°.
_MOST_FAINT_ERROR_DEG = 12.0
# The sky beside the brightest source confirms such gains if this share of it is seen. In
# simulations right gains show 0.3 to 0.6, and gains of the wrong sign under 0.2.
_LEAST_REST_SEEN = 0.35
_POOR = (Standing.FAINT, Standing.DOUBTFUL, Standing.MISTAKEN)


def combine(day: Day) -> Combined:
    station = day.plan.station
    tables = [_table(day, pol) for pol in range(len(station.polarisations))]
    findings = _by_polarisation(
        [_check(day, pol, table) for pol, table in enumerate(tables)], station.polarisations
    )
    changes = [
        change._replace(polarisation=pol)
        for pol, table in enumerate(tables)
        for change in table.changes
    ]
    changes.sort(key=lambda change: (change.slot_after, change.antenna))
    faults = np.stack([table.faults for table in tables])
    offset_m, offset_sigma_m = _offsets(tables)
    notes = [
        *wording.describe_changes(changes, faults, station, day.plan.time_unix_s, day.sample_s),
        *wording.describe_offsets(offset_m, offset_sigma_m, station),
        *wording.describe_faults(faults, station),
    ]
    for name, table in zip(station.polarisations, tables, strict=True):
        notes += wording.describe_slots(table, name, day.plan.time_unix_s)
    combined = np.stack([table.gain for table in tables])
    used = np.stack([np.isin(np.arange(day.plan.n_slots), table.used) for table in tables], axis=1)
    xy_phase_rad, xy_phase_sigma_rad = combine_xy_phase(_xy_phases(day, used), combined)
    return Combined(
        gain=combined,
        flag=np.isnan(combined),
        gain_sigma=np.stack([table.sigma for table in tables]),
        interpolated=np.stack([table.interpolated for table in tables]),
        delay_s=np.stack([table.delay_s for table in tables]),
        antenna_faults=faults,
        reference_antenna=np.array([table.reference for table in tables]),
        used=used,
        stretches=np.array([table.stretches for table in tables]),
        offset_enu_m=offset_m,
        offset_sigma_m=offset_sigma_m,
        xy_phase_rad=xy_phase_rad,
        xy_phase_sigma_rad=xy_phase_sigma_rad,
        changes=tuple(changes),
        reasons=findings.reasons,
        notes=(*notes, *findings.notes),
    )


def _table(day: Day, pol: int) -> Table:
    sound, weak = day.slots(pol, Standing.SOUND), day.weak_slots(pol)
    if len(sound) or len(weak):
        return day.table(pol, sound, weak)
    # Nothing can be trusted, but a poor solution still holds the best that there is.
    return replace(day.table(pol, day.slots(pol, *_POOR), weak[:0]), changes=())


def _check(day: Day, pol: int, table: Table) -> Findings:
    sound, mistaken = (day.slots(pol, kind) for kind in (Standing.SOUND, Standing.MISTAKEN))
    error_deg = typical_phase_error_deg(table.gain, table.sigma)
    if not len(sound):
        findings = _check_faint(day, pol, error_deg)
        if findings.reasons:
            return findings
    elif len(mistaken) > len(sound):
        # What is wrong with most slots is probably wrong, unseen, with the rest.
        return poor(
            f"More time slots are mistaken ({len(mistaken)}) than sound ({len(sound)}). "
            + day.reason(pol, mistaken)
        )
    else:
        findings = _account_for_poor_slots(day, pol, table)
    if len(table.unlike) >= max(np.isin(table.used, sound).sum(), 1):
        findings += poor(
            "The time slots disagree with each other, and no state of the station has a majority. "
            "Combine only slots of one set-up (--select-times)."
        )
    limit = day.plan.options.max_phase_error
    if np.isnan(error_deg):
        findings += poor("No input has a gain that the time slots agree on. Check the station.")
    elif error_deg > (limit or _USELESS_ERROR_DEG):
        past = f", past --max-phase-error {limit:g}" if limit else ""
        findings += poor(
            f"A typical combined phase is uncertain by {error_deg:.1f}°{past}. Record for longer."
        )
    chosen = day.plan.chosen_antennas[pol]
    if len(table.used) and 2 * (lost := np.sum(chosen & (table.faults != ""))) > chosen.sum():
        findings += poor(f"{lost} of {chosen.sum()} antennas have no gain. Check the station.")
    if table.stretches == 1 and not day.plan.listed:
        findings += noted(
            "All slots see nearly the same sky, so the sky model's errors do not average out. "
            "Record over many hours."
        )
    return findings


def _account_for_poor_slots(day: Day, pol: int, table: Table) -> Findings:
    findings, slots = Findings(), day.slots(pol, *_POOR, Standing.EMPTY)
    used = np.isin(slots, table.used)
    if used.any():
        findings += noted(
            "Time slots that are poor alone were measured from the others' gains, and contribute: "
            f"{index_ranges(slots[used])}."
        )
    if not used.all():
        why = day.reason(pol, slots[~used])
        findings += noted(f"Poor time slots are left out: {index_ranges(slots[~used])}. {why}")
    return findings


def _check_faint(day: Day, pol: int, error_deg: float) -> Findings:
    """No slot has passed the checks of its own verdict, so the sky must confirm them together."""
    alone = f"No time slot is good. {day.reason(pol, day.slots(pol, *Standing))}"
    if not day.all_faint(pol) or not error_deg < _MOST_FAINT_ERROR_DEG:
        return poor(alone.strip())
    revisits = (day.journal.revisit(slot, pol) for slot in day.weak_slots(pol))
    share = float(np.min([revisit.confirmation if revisit else np.nan for revisit in revisits]))
    if np.isnan(share):  # The job stopped before it knew.
        return poor(alone)
    if share == UNCHECKED:
        return noted(
            "No time slot is strong enough alone, so they were solved together. No second source "
            "is bright enough to confirm that; it rests on the given positions, time and sign."
        )
    if share < _LEAST_REST_SEEN:
        return poor(
            f"No time slot is good alone, and together they show only {max(share, 0):.0%} of the "
            "sky beside its brightest source. Check the phase sign, the site, the positions and "
            "the time."
        )
    return noted(
        "No time slot is strong enough alone, so they were solved together. They were not tested "
        "for a small error of the clock or the frequency."
    )


def _by_polarisation(findings: Sequence[Findings], names: Sequence[str]) -> Findings:
    def headed(remarks: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        lines = (
            line if all(line in other for other in remarks) else f"Polarisation {name}: {line}"
            for name, own in zip(names, remarks, strict=True)
            for line in own
        )
        return tuple(dict.fromkeys(lines))

    return Findings(headed([x.reasons for x in findings]), headed([x.notes for x in findings]))


def _offsets(tables: Sequence[Table]) -> tuple[Array, Array]:
    """The mean over the polarisations, for antennas that either finds out of place."""
    found = np.array([table.offsets.enu_m for table in tables])
    misplaced = np.any([table.offsets.misplaced for table in tables], axis=0)[:, None]
    count = np.maximum(np.isfinite(found).sum(axis=0), 1)
    # Both polarisations share the sky model's errors, so their mean is no surer than either.
    sigma = np.fmax.reduce([table.offsets.sigma_m for table in tables])
    offset = np.nansum(found, axis=0) / count
    return np.where(misplaced, offset, np.nan), np.where(misplaced, sigma, np.nan)


def _xy_phases(day: Day, used: Array) -> Iterator[SlotPhase]:
    if used.shape[1] < 2:
        return
    times = np.flatnonzero((used & (day.standing == Standing.SOUND)).all(axis=1))
    for time, stretch in zip(times.tolist(), day.series(0, times, times[:0]).stretch, strict=True):
        y = day.journal.result(time, 1)
        if y.xy_phase_rad is not None and y.xy_phase_sigma_rad is not None:
            gain = np.stack([day.journal.result(time, 0).gain, y.gain])
            yield SlotPhase(stretch, gain, y.xy_phase_rad, y.xy_phase_sigma_rad)
