"""A job's finished slots, as combining reads them from its journal."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from paracal_center.combining.direction import mean_direction
from paracal_center.combining.snapshots import Series, Snapshot, recorded_rows, usable
from paracal_center.combining.standing import Standing, rival, standing
from paracal_center.combining.table import Table, make_table
from paracal_center.job.spec import Journal
from paracal_center.planning.plan import Plan
from paracal_common.arrays import Array
from paracal_common.options import Options


class Day:
    """Keeps a few numbers of each slot, and reads its gains whenever they are needed."""

    def __init__(self, plan: Plan[Options], journal: Journal) -> None:
        self.plan, self.journal = plan, journal
        times, n_pols = plan.time_unix_s, len(plan.station.polarisations)
        self.time_unix_s: Array = (np.fmin.reduce(times, 1) + np.fmax.reduce(times, 1)) / 2
        self.sample_s = None if plan.clock_hz is None else 1 / plan.clock_hz
        self.standing = np.full((plan.n_slots, n_pols), Standing.EMPTY)
        self._toward: dict[tuple[int, int], Array] = {}
        self._references: list[Counter[int]] = [Counter() for _ in range(n_pols)]
        self._reasons = np.full(self.standing.shape, "", object)
        accused = np.zeros(self.standing.shape, bool)
        for slot, pol, result in journal.slots():
            self.standing[slot, pol], accused[slot, pol] = standing(result), bool(rival(result))
            self._reasons[slot, pol] = rival(result) or "".join(result.reasons[:1])
            if self.standing[slot, pol] == Standing.SOUND:
                self._references[pol][result.reference_antenna] += 1
        # Chance does not make a rival fit most of the faint slots.
        faint = self.standing == Standing.FAINT
        mostly = 2 * np.sum(accused & faint, axis=0) > faint.sum(axis=0)
        self.standing[accused & faint & mostly] = Standing.MISTAKEN

    def slots(self, pol: int, *kinds: Standing) -> Array:
        return np.flatnonzero(np.isin(self.standing[:, pol], kinds))

    def reason(self, pol: int, slots: Array) -> str:
        """The commonest reason for which these slots are poor."""
        counts: Counter[str] = Counter(self._reasons[slots, pol])
        return max(counts, key=counts.__getitem__, default="")

    def all_faint(self, pol: int) -> bool:
        """Whether no slot is sound, and that is mostly for noise."""
        others = self.slots(pol, Standing.DOUBTFUL, Standing.MISTAKEN)
        faint = self.slots(pol, Standing.FAINT)
        return not len(self.slots(pol, Standing.SOUND)) and len(faint) > max(len(others), 1)

    def weak_slots(self, pol: int) -> Array:
        """Those to measure again."""
        if len(self.slots(pol, Standing.SOUND)) or self.all_faint(pol):
            return self.slots(pol, Standing.FAINT, Standing.DOUBTFUL)
        return np.zeros(0, int)

    def table(self, pol: int, solved: Array, revisited: Array) -> Table:
        reference = max(self._references[pol], key=self._references[pol].__getitem__, default=-1)
        smoothed = self.plan.options.gain_model != "per-subband"
        return make_table(self.series(pol, solved, revisited), reference, smoothed=smoothed)

    def series(self, pol: int, solved: Array, revisited: Array) -> Series:
        slots = np.union1d(solved, revisited).astype(int)
        return Series(
            partial(self._read, pol, set(revisited.tolist())),
            slots,
            self.time_unix_s[slots],
            self.plan.frequency_hz,
            self.plan.station.antenna_enu_m,
            self.sample_s,
            self.plan.listed,
            None if self.plan.listed else partial(self._direction, pol=pol),
            self.plan.time_unix_s,
        )

    def _read(self, pol: int, revisited: set[int], slot: int) -> Snapshot:
        if slot not in revisited:
            result = self.journal.result(slot, pol)
            snapshot = Snapshot.of(
                result.gain,
                result.gain_sigma,
                result.interpolated,
                recorded_rows(self.plan.time_unix_s[slot]),
                smooth=result.terms > 0,
            )
            return replace(snapshot, delay_s=result.delay_s, faults=result.antenna_faults)
        revisit = self.journal.revisit(slot, pol)
        if revisit is None:  # The job stopped before it, or its file is damaged.
            shape = len(self.plan.frequency_hz), len(self.plan.station.antenna_names)
            gain = sigma = start = np.full(shape, np.nan)
        else:
            gain, sigma, start = revisit.gain, revisit.sigma, revisit.start
        gain, variance = usable(gain, sigma)
        measured = np.isfinite(gain).any(axis=1)
        return Snapshot(gain, variance, measured, False, start=start.astype(complex))

    def _direction(self, slot: int, pol: int) -> Array:
        if (slot, pol) not in self._toward:
            plan, result = self.plan, self.journal.result(slot, pol)
            sky, rows = plan.sky(slot, pol), np.flatnonzero(~result.flag.all(axis=1))
            fitted = result.sources.directional_gain[: len(sky.names)]
            gain = fitted if result.verdict == "good" else sky.expected_gain
            row = int(rows[len(rows) // 2])
            antenna_enu_m = plan.station.antenna_enu_m[plan.chosen_antennas[pol]]
            self._toward[slot, pol] = mean_direction(
                sky, gain, row, float(plan.frequency_hz[row]), antenna_enu_m, pol
            )
        return self._toward[slot, pol]
