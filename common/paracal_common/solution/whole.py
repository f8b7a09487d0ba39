"""A whole calibration: every time slot and polarisation, and what made it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.solution.combined import Combined
from paracal_common.solution.names import Input, name_inputs
from paracal_common.solution.precision import typical_phase_error_deg
from paracal_common.solution.slot_result import Verdict
from paracal_common.solution.summary import combined_summary, precision_summary
from paracal_common.text import index_ranges

_MOST_REMARKS = 20
"""Distinct reasons or notes that speak for a run; each slot keeps all of its own."""


@dataclass(frozen=True, eq=False)
class Sources:
    """Listed calibrators, then weak sources.

    Arrays are (time, pol, source) unless they say otherwise, and NaN where a source is absent.
    Weak sources are found anew in each slot, so one column need not stay on one object.
    """

    name: tuple[str, ...]
    listed: Array
    """(source,) bool: false for a weak source."""
    present: Array
    """Whether the source is part of this slot's model."""
    direction_lm: Array
    """(time, pol, source, 2): nominal direction in mid-slot."""
    shift_lm: Array
    """(time, pol, source, 2), at the reference frequency."""
    shift_sigma: Array
    """(time, pol, source, 2); zero where the shift was not fitted."""
    directional_gain: Array
    """For a weak source, its power over the reference calibrator's."""
    directional_gain_sigma: Array
    spectral_slope: Array
    """Fitted extra power of f/f0; zero where it was not fitted."""
    significance: Array
    """In standard deviations."""


@dataclass(frozen=True, eq=False, repr=False)
class Slots:
    """How each time slot and polarisation went. Every array is (time, pol)."""

    verdict: Array
    reasons: Array
    """Tuples of text: why the verdict is poor."""
    notes: Array
    """Tuples of text: what the operator should know, whatever the verdict."""
    converged: Array
    rounds: Array
    gain_model: Array
    terms: Array
    """Zero for `per-subband`."""
    reference_antenna: Array
    """Index of the antenna whose phase is zero; -1 if nothing was solved."""
    reference_source: Array
    invalid_entries: Array
    """Covariance entries that were NaN or infinite."""
    explained_power: Array
    """Share of the power on the used baselines that the model explains."""
    error_inflation: Array
    """Typical factor by which error bars were widened beyond thermal noise."""
    residuals: Array
    """Dictionaries of (row, 4) arrays: outer, inner and local iteration, and the residual."""
    images: Array
    """`SkyImages`, or None."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Gains, their errors and their verdict, laid out as in the solution file.

    Arrays are (time, pol, subband, antenna) unless they say otherwise.
    """

    station: Station
    frequency_hz: Array
    """(subband,), rising."""
    reference_frequency_hz: float
    time_unix_s: Array
    """(time, subband): the middle of each integration; NaN where unknown."""
    gain: Array
    """The gain that corrupts the data, not its inverse; NaN where flagged."""
    flag: Array
    gain_sigma: Array
    """RMS of the complex error of `gain`, apart from the subband's common phase."""
    noise_power: Array
    noise_power_sigma: Array
    interpolated: Array
    """(time, pol, subband) bool: left out of the fit, and covered by the smooth model."""
    delay_s: Array
    """(time, pol, antenna), against the reference antenna; NaN unless the model is `delay`."""
    delay_sigma_s: Array
    """(time, pol, antenna)."""
    antenna_faults: Array
    """(time, pol, antenna) text: why it is flagged; empty if it is not."""
    subband_faults: Array
    """(time, pol, subband) text: why it was left out; empty if it was not."""
    sources: Sources
    slots: Slots
    job_reasons: tuple[str, ...]
    """Why the run is poor whatever its slots say, such as a missing agent."""
    warnings: tuple[str, ...]
    options: dict[str, Any]
    inputs: tuple[str, ...]
    paracal_version: str
    solve_seconds: float
    data_bytes: int
    wire_bytes: int
    partial: bool = False
    """Taken from a job that had not succeeded. Slots that were not finished are flagged."""
    extras: dict[str, Array] = field(default_factory=dict)
    """Internal: those of `layout.EXTRA_ARRAYS` that this solution has."""

    @property
    def combined(self) -> Combined | None:
        """The gains from all time slots, if the run had `combine`."""
        if "combined/gain" not in self.extras:
            return None
        sizes = dict(zip(("time", "pol", "subband", "antenna"), self.gain.shape, strict=True))
        return Combined.from_extras(self.extras, sizes | {"enu": 3})

    @property
    def verdict(self) -> Verdict:
        """`good` only if the job as a whole is, and the combined gains or else every slot."""
        combined = self.combined
        sound = not combined.reasons if combined else np.all(self.slots.verdict == "good")
        return "good" if sound and not (self.job_reasons or self.partial) else "poor"

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the verdict is poor: the job's reasons, then the combined gains' or the slots'."""
        combined = self.combined
        own = combined.reasons if combined else self._remarks(self.slots.reasons)
        return self.job_reasons + own

    @property
    def notes(self) -> tuple[str, ...]:
        """The combined gains' notes, then the commonest of the slots'."""
        combined = self.combined
        return (combined.notes if combined else ()) + self._remarks(self.slots.notes)

    @property
    def converged(self) -> bool:
        return bool(self.slots.converged.all())

    @property
    def rounds(self) -> int:
        """Exchanges between center and agents, over all slots."""
        return int(self.slots.rounds.sum())

    def summary(self) -> dict[str, Any]:
        """Return what `paracal calibrate --json` prints: plain types, and no NaN."""
        n_times, n_pols, n_subbands, n_antennas = self.gain.shape
        slots = [self._slot_summary(*at) for at in np.ndindex(n_times, n_pols)]
        if combined := self.combined:
            error_deg = typical_phase_error_deg(combined.gain, combined.gain_sigma)
        else:
            errors = [x["phase_error_deg"] for x in slots if x["phase_error_deg"] is not None]
            error_deg = float(np.median(errors)) if errors else np.nan
        return {
            "verdict": self.verdict,
            **precision_summary(error_deg),
            "partial": self.partial,
            "reasons": list(self.reasons),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "converged": self.converged,
            "rounds": self.rounds,
            "solve_seconds": self.solve_seconds,
            "data_bytes": self.data_bytes,
            "wire_bytes": self.wire_bytes,
            "invalid_entries": int(self.slots.invalid_entries.sum()),
            "station": self.station.name,
            "n_times": n_times,
            "n_polarisations": n_pols,
            "n_subbands": n_subbands,
            "n_antennas": n_antennas,
            "faults": list(self._faults()),
            "combined": combined and combined_summary(combined, self.station, self.time_unix_s),
            "slots": slots,
        }

    def __repr__(self) -> str:
        return f"<Solution: {self.verdict}, (time, pol, subband, antenna) = {self.gain.shape}>"

    def _slot_summary(self, time: int, pol: int) -> dict[str, Any]:
        slots, at = self.slots, (time, pol)
        reference, explained = int(slots.reference_antenna[at]), float(slots.explained_power[at])
        names = self.station.antenna_names
        return {
            "time": time,
            "polarisation": self.station.polarisations[pol],
            "verdict": slots.verdict[at],
            **precision_summary(typical_phase_error_deg(self.gain[at], self.gain_sigma[at])),
            "reasons": list(slots.reasons[at]),
            "converged": bool(slots.converged[at]),
            "gain_model": slots.gain_model[at],
            "terms": int(slots.terms[at]),
            "reference_antenna": names[reference] if reference >= 0 else None,
            "reference_source": slots.reference_source[at] or None,
            "flagged_antennas": [names[i] for i in np.flatnonzero(self.flag[at].all(axis=0))],
            "interpolated_subbands": int(self.interpolated[at].sum()),
            "weak_sources": int((self.sources.present[at] & ~self.sources.listed).sum()),
            "invalid_entries": int(slots.invalid_entries[at]),
            "explained_power": explained if np.isfinite(explained) else None,
        }

    def _faults(self) -> Iterator[str]:
        """The commonest reasons for which slots flag inputs, each with those inputs."""
        n_times, n_pols = self.gain.shape[:2]
        counts: dict[str, Counter[Input]] = defaultdict(Counter)
        for time, pol in np.ndindex(n_times, n_pols):
            faults = self.antenna_faults[time, pol]
            for antenna in np.flatnonzero(faults != "").tolist():
                counts[faults[antenna]][pol, antenna] += 1
        ranked = sorted(counts, key=lambda fault: -counts[fault].total())
        for fault in ranked[:_MOST_REMARKS]:
            fewest, most = min(counts[fault].values()), max(counts[fault].values())
            often = f"{fewest} to {most}" if fewest < most else most
            when = f" (in {often} of {n_times} time slots)" if fewest < n_times else ""
            yield f"{name_inputs(self.station, counts[fault])}: {fault}{when}."
        if len(ranked) > _MOST_REMARKS:
            yield f"{len(ranked) - _MOST_REMARKS} more are kept with their time slots."

    def _remarks(self, per_slot: Array) -> tuple[str, ...]:
        """Give each distinct remark once, headed by the slots it is about unless that is all."""
        places: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        for at, remarks in np.ndenumerate(per_slot):
            for remark in dict.fromkeys(remarks):
                places[remark].append(at)
        ranked = sorted(places, key=lambda remark: -len(places[remark]))
        lines = [self._heading(places[remark]) + remark for remark in ranked[:_MOST_REMARKS]]
        if len(ranked) > _MOST_REMARKS:
            lines.append(f"{len(ranked) - _MOST_REMARKS} more are kept with their time slots.")
        return tuple(lines)

    def _heading(self, places: Sequence[tuple[int, ...]]) -> str:
        n_times, n_pols = self.gain.shape[:2]
        times, pols = (sorted(set(axis)) for axis in zip(*places, strict=True))
        parts = []
        if len(times) < n_times:
            parts.append(f"time slot{'s' * (len(times) > 1)} {index_ranges(times)}")
        if len(pols) < n_pols:
            parts.append(f"polarisation {self.station.polarisations[pols[0]]}")
        if len(places) < len(times) * len(pols):
            parts.append("not always in both polarisations")
        heading = ", ".join(parts)
        return f"{heading[0].upper()}{heading[1:]}: " if heading else ""
