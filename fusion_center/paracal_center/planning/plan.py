"""From the listings of all inputs to one problem for each time slot and polarisation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from paracal_center.planning import selection
from paracal_center.planning.agreement import check_agreement, common_station, gathered
from paracal_center.planning.time_slots import arrange, find_duplicates
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Listing, Record
from paracal_common.model.problem import Problem, Sky
from paracal_common.options import Options
from paracal_common.read_options import ReadOptions
from paracal_common.sky import placed
from paracal_common.sky.astrometry import format_utc
from paracal_common.sky.catalogue import catalogue
from paracal_common.sky.choice import beside_map, choose_calibrators
from paracal_common.sky.elements import Element
from paracal_common.sky.sources import Calibrator
from paracal_common.text import index_ranges

AnyOptions = TypeVar("AnyOptions", bound=ReadOptions)

_EAST_AND_NORTH = (90.0, 0.0)
_SKA_LOW_CLOCK_HZ = 800e6
# LOFAR and SKA-Low both cut their samples into subbands with transforms of this length.
_FILTER_BANK_POINTS = 1024


def make_plan(listings: Sequence[Listing], options: AnyOptions) -> "Plan[AnyOptions]":
    """Plan a calibration. Whatever would stop a later slot is refused now."""
    plan = Plan(listings, options)
    plan.check_sky()
    return plan


class Plan(Generic[AnyOptions]):
    """The time slots and subbands of a run. Problems are built only when asked for."""

    def __init__(self, listings: Sequence[Listing], options: AnyOptions) -> None:
        if not listings:
            raise InputError("No input was found. Name at least one file of covariances.")
        fresh, duplicates = find_duplicates(listings)
        self.listings = tuple(x for x, keep in zip(listings, fresh, strict=True) if keep.any())
        """The inputs in use: those that are not duplicates."""
        self._name = self.listings[0].name
        check_agreement(self.listings)
        self.station, exchanged, doubts = common_station(self.listings)
        self.warnings = (*duplicates, *gathered(self.listings, lambda x: x.warnings))
        self.doubts = (*gathered(self.listings, lambda x: x.doubts), *doubts)
        """Reasons for which every slot's verdict must be poor."""
        self.options = options
        """What agents must read with: choices left to the data are settled for all files."""
        if exchanged is not None and options.xy_exchange == "auto":
            self._settle_exchange(exchanged)

        self._slots = arrange(self.listings, [keep for keep in fresh if keep.any()])
        self.frequency_hz = self._slots.frequency_hz
        """(subband,), rising."""
        self.subband_number = self._subband_numbers()
        """(subband,): the telescope's numbers, or else the rows counted from 0."""
        in_band = self._in_band()
        self.reference_frequency_hz = self._reference_frequency(self.frequency_hz[in_band])
        self.usable = in_band & selection.chosen_subbands(
            self.subband_number, self.frequency_hz, options
        )
        """(subband,) bool: inside the passband, and chosen."""
        self.chosen_antennas = selection.chosen_antennas(self.station, options)
        """(pol, antenna) bool."""
        self.slot_number = self._choose_slots()
        """(slot,): each slot's number before any was left out."""
        self.n_slots = len(self.slot_number)
        self.time_unix_s: Array = self._slots.time_unix_s[self.slot_number]
        """(slot, subband); NaN where unknown."""
        self._used = (self._slots.listing[self.slot_number] >= 0) & self.usable
        # Far outside the band in use, and at subband 0's zero frequency, spectra run away.
        self._sky_frequency_hz = self.frequency_hz.clip(*self.frequency_hz[self.usable][[0, -1]])
        self._calibrators: Sequence[Calibrator] | None = None

    def _settle_exchange(self, exchanged: bool) -> None:
        self.options = self.options.model_copy(update={"xy_exchange": "yes" if exchanged else "no"})
        found = "are exchanged, as the data show" if exchanged else "are read as recorded"
        self.warnings += (f"X and Y of the outer antennas {found} (--xy-exchange overrides this).",)

    def _of_subbands(self) -> list[tuple[Listing, int]]:
        """For each subband, a listing that holds it and its index there."""
        slots = self._slots
        first = slots.first_slot, np.arange(len(self.frequency_hz))
        pairs = zip(slots.listing[first].tolist(), slots.subband[first].tolist(), strict=True)
        return [(self.listings[listing], subband) for listing, subband in pairs]

    def _subband_numbers(self) -> Array:
        numbers = [
            x.subband_number[i] for x, i in self._of_subbands() if x.subband_number is not None
        ]
        count = len(self.frequency_hz)
        return np.array(numbers) if len(numbers) == count else np.arange(count)

    def _in_band(self) -> Array:
        bands = [x.passband_hz for x, _ in self._of_subbands()]
        low, high = np.transpose([(0, np.inf) if band is None else band for band in bands])
        positive = self.frequency_hz > 0
        in_band = positive & (self.frequency_hz >= low) & (self.frequency_hz <= high)
        if in_band.any():
            return np.asarray(in_band)
        if not positive.any():
            raise InputError(f"{self._name}: subband 0 has zero frequency. Check --subband.")
        self.warnings += (f"{self._name}: lies outside the receiver's passband.",)
        return positive

    def _reference_frequency(self, band_hz: Array) -> float:
        stated = sorted({f for x in self.listings if (f := x.reference_frequency_hz)})
        if not stated:
            return float(band_hz[0] + band_hz[-1]) / 2
        chosen = float(stated[len(stated) // 2])
        if len(stated) > 1:
            self.warnings += (
                f"The inputs state different reference frequencies; {chosen / 1e6:g} MHz is used.",
            )
        return chosen

    def _choose_slots(self) -> Array:
        if not self.usable.any():
            raise InputError(
                f"{self._name}: no subband is left in the passband. The data span "
                f"{self.frequency_hz[0] / 1e6:g}-{self.frequency_hz[-1] / 1e6:g} MHz; widen "
                "--select-subbands or --frequency-range, or flag fewer."
            )
        if self.chosen_antennas.sum(axis=1).min() < 2:
            raise InputError(
                f"{self._name}: fewer than two antennas are left. Widen --select-antennas, or "
                "flag fewer."
            )
        time = self._slots.time_unix_s
        middle = (np.fmin.reduce(time, axis=1) + np.fmax.reduce(time, axis=1)) / 2
        chosen = selection.chosen_slots(middle, self.options)
        chosen &= ((self._slots.listing >= 0) & self.usable).any(axis=1)
        if not chosen.any():
            raise InputError(
                f"{self._name}: no time slot is left. Widen --select-times, or flag fewer."
            )
        return np.flatnonzero(chosen)

    @property
    def listed(self) -> bool:
        """Whether the sky is the inputs' own."""
        return self.listings[0].sky is not None and self.options.sky is None

    @property
    def element(self) -> Element | None:
        """None unless the antennas see the whole sky."""
        station = self.station
        if station.element is None:
            return None
        azimuths = station.dipole_azimuth_deg or _EAST_AND_NORTH[: len(station.polarisations)]
        return Element(station.element, azimuths)

    @property
    def with_map(self) -> bool:
        """Whether the sky holds the Galaxy."""
        asked = self.options.sky_map if isinstance(self.options, Options) else None
        if asked is None:
            return self.element is not None and self.options.sky is None and not self.listed
        if asked != "none" and (self.listed or self.element is None):
            why = (
                "lists its own sky"
                if self.listed
                else "has tiles or dishes, whose beams are unknown"
            )
            remedy = "" if self.listed else ", or say which --element it has"
            raise InputError(
                f"{self._name}: {why}, so no map can be added. Omit --sky-map{remedy}."
            )
        return asked != "none"

    def calibrators(self) -> Sequence[Calibrator]:
        """The catalogue's or the sky model's calibrators, where the sky is not listed."""
        if self._calibrators is None:
            time = self.time_unix_s[self._used]
            in_use = self.station.antenna_enu_m[self.chosen_antennas.any(axis=0)]
            self._calibrators, warnings = choose_calibrators(
                self.listings,
                replace(self.station, antenna_enu_m=in_use),
                self.options,
                self._sky_frequency_hz,
                time,
            )
            self.warnings += tuple(warnings)
            if self.with_map and self.options.sky is None:
                self._calibrators = beside_map(self._calibrators)
        return self._calibrators

    def check_sky(self) -> None:
        if self.with_map:  # The Galaxy is always up.
            self.calibrators()
        if self.listed or self.with_map:
            return
        calibrators, site = self.calibrators(), self.station.site
        assert site is not None
        dark = []
        # One subband of each slot nearly always settles it; the others are tried only if not.
        first = self.time_unix_s[np.arange(self.n_slots), self._used.argmax(axis=1)]
        for start in range(0, self.n_slots, 4096):
            up = placed.centre_directions(calibrators, site, first[start : start + 4096])[..., 2]
            for slot in start + np.flatnonzero(up.max(axis=1) <= 0):
                time = self.time_unix_s[slot, self._used[slot]]
                if placed.centre_directions(calibrators, site, time)[..., 2].max() <= 0:
                    dark.append(slot)
        if dark:
            remedy = "Check the time, the site and the sky model."
            if len(dark) < self.n_slots:
                slots = index_ranges(self.slot_number[dark], as_option=True)
                remedy = f"Skip such slots: --flag-times {slots}"
            raise InputError(
                f"{self.options.sky.name if self.options.sky else self._name}: no calibrator is "
                f"above the horizon at {format_utc(first[dark[0]])}. {remedy}"
            )

    def problem(self, slot: int, polarisation: int) -> Problem:
        row = self.slot_number[slot]
        owner, time, subband = (
            grid[row].tolist()
            for grid in (self._slots.listing, self._slots.time, self._slots.subband)
        )
        clock_hz = self.clock_hz
        return Problem(
            records=tuple(
                Record(self.listings[i].name, t, s) if used else None
                for i, t, s, used in zip(owner, time, subband, self._used[slot], strict=True)
            ),
            polarisation=polarisation,
            frequency_hz=self.frequency_hz,
            n_samples=np.array([self.listings[i].n_samples for i in owner]),
            reference_frequency_hz=self.reference_frequency_hz,
            antenna_enu_m=self.station.antenna_enu_m,
            antenna_names=self.station.antenna_names,
            flagged_antennas=~self.chosen_antennas[polarisation],
            sky=self.sky(slot, polarisation),
            double_precision=all(listing.double_precision for listing in self.listings),
            witness=self._witness(slot, polarisation),
            rcu=None if self.station.rcu is None else self.station.rcu[polarisation],
            subband_number=self.subband_number,
            subband_spacing_hz=None if clock_hz is None else clock_hz / _FILTER_BANK_POINTS,
            sample_s=None if clock_hz is None else 1 / clock_hz,
        )

    @property
    def clock_hz(self) -> float | None:
        """The digitisers' sampling rate, if the inputs tell it."""
        if self.station.clock_mhz is not None:
            return self.station.clock_mhz * 1e6
        return _SKA_LOW_CLOCK_HZ if self.listings[0].format == "ska-low" else None

    def _witness(self, slot: int, polarisation: int) -> Sky | None:
        built_in = self.with_map and self.options.sky is None
        if self.listed or built_in or self.element is None or self.station.site is None:
            return None
        time, used, frequency_hz = self.time_unix_s[slot], self._used[slot], self._sky_frequency_hz
        calibrators = beside_map(catalogue(frequency_hz, float(time[used].min())))
        beam = placed.Beam(self.element, polarisation)
        return placed.place(calibrators, self.station.site, time, frequency_hz, used, None, beam)

    def sky(self, slot: int, polarisation: int = 0) -> Sky:
        if self.listed:
            return self._listed_sky(slot)
        calibrators, site = self.calibrators(), self.station.site
        assert site is not None
        time, pointing = self.time_unix_s[slot], self.listings[0].pointing
        beam = placed.Beam(self.element, polarisation) if self.with_map and self.element else None
        frequency_hz, used = self._sky_frequency_hz, self._used[slot]
        return placed.place(calibrators, site, time, frequency_hz, used, pointing, beam)

    def _listed_sky(self, slot: int) -> Sky:
        row, slots = self.slot_number[slot], self._slots
        # A subband that this slot lacks borrows its sky from the first slot that has it.
        rows = (
            np.where(slots.listing[row] >= 0, row, slots.first_slot),
            np.arange(len(self.frequency_hz)),
        )
        skies = [
            (sky, subband)
            for listing, subband in zip(slots.listing[rows], slots.subband[rows], strict=True)
            if (sky := self.listings[listing].sky) is not None
        ]
        names = skies[0][0].name
        return Sky(
            names=names,
            owner=np.arange(len(names)),
            direction_lm=np.array([sky.direction_lm for sky, _ in skies]),
            power=np.array([sky.power[subband] for sky, subband in skies]),
            listed=True,
            expected_gain=np.ones(len(names)),
            variable=np.zeros(len(names), bool),
        )
