"""The reader of every format that has a row for each baseline and time."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs import matrices
from paracal_common.inputs.choice import chosen_antennas
from paracal_common.inputs.overrides import with_options
from paracal_common.inputs.visibilities import cross_hands, phase_sign, telescopes
from paracal_common.inputs.visibilities.digests import digests
from paracal_common.inputs.visibilities.gathering import Layout
from paracal_common.inputs.visibilities.index import Integration, index_subbands, index_times
from paracal_common.inputs.visibilities.slots import Slots
from paracal_common.inputs.visibilities.source import Rows, Source, pieces
from paracal_common.model.listing import Listing, Origin, Pointing, Site, Station, Visibilities
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.read_options import ReadOptions
from paracal_common.sky.earth import near_surface, to_local

_PROBED_ROWS = 512
"""Baselines of one integration whose UVW are compared with the positions."""
_PROBED_VALUES = 2**17
_ONE_IONOSPHERE_M = 1000.0
"""Beyond this, at low frequencies, antennas see different shifts of the same source."""
_SKY_TURN_RAD_S = 7.292e-5
_SMEARING_TURNS = 0.175
"""A phase that runs through this much of a turn during an average costs 5% of the amplitude."""
_TILE_M = 5.0


class VisibilityReader:
    def __init__(self, source: Source, name: str, options: ReadOptions, root: Path | None) -> None:
        self._source, self._name, self._options = source, name, options
        header = self._header = source.header
        self._warnings = list[str]()
        with source.opened() as rows:
            times = self._times = index_times(name, header, rows, options.average_times)
            used = sorted({band for slot in times.slots for band in slot})
            self._bands = {number: header.bands[number] for number in used}
            subbands = index_subbands(name, self._bands, options.average_channels)
            matrices.check_sizes(
                name,
                times=len(times.slots),
                subbands=len(subbands.band),
                antennas=len(times.antenna_numbers),
            )
            self._antennas = self._antennas_in_table()
            station = self._station(root)
            conjugated = (self._sign(rows, station) < 0) != options.conjugate
            self._has_autocorrelations = any(self._has_powers(rows, *x) for x in self._probes())
            time = self._time_grid(subbands.band)
            hashes = digests(rows, times, subbands, time)
        seconds = self._integration_seconds()
        longest = max(len(each) for slot in times.slots for each in slot.values())
        listing = Listing(
            name=name,
            format=source.format,
            station=replace(station, origin=self._origin(conjugated, seconds)),
            frequency_hz=subbands.frequency_hz,
            time_unix_s=time,
            n_samples=float(subbands.width_hz.max()) * seconds * longest,
            double_precision=False,
            digest=hashes.of_subbands,
            sample_digest=hashes.of_samples,
            recorded=np.isfinite(time),
            pointing=options.pointing and Pointing(*options.pointing, header.diameter_m or _TILE_M),
            warnings=tuple(self._warnings),
            cross_hands=len(station.polarisations) == 2 and self._all_hold("XY", "YX"),
        )
        listing = with_options(listing, options, root, placed=True)
        self._layout = Layout(
            header=header,
            subbands=subbands,
            antenna_numbers=times.antenna_numbers,
            conjugated=conjugated,
            n_samples=listing.n_samples,
            seconds=seconds,
            seconds_given=options.integration is not None,
            tracking=listing.station.element is None,
        )
        found = self._extent_warnings(listing.station, seconds * longest if longest > 1 else 0.0)
        if listing.cross_hands and self._has_autocorrelations:
            found += self._settle_cross_hands()
        self.listing = replace(listing, warnings=(*listing.warnings, *found))
        self._slots = Slots(source, name, self._layout, times)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        if hands[0] != hands[1] and not self.listing.cross_hands:
            raise InputError(f"{self._name}: holds no cross-hands.")
        product = "".join(self.listing.station.polarisations[hand] for hand in hands)
        matrix, weight = self._slots.read(time, product, np.asarray(subbands))
        size = len(self._antennas)
        np.minimum(weight, 1, out=weight)
        diagonal = np.s_[:, range(size), range(size)]
        known = hands[0] == hands[1] and self._has_autocorrelations
        if hands[0] == hands[1]:
            matrix[diagonal] = powers = matrix[diagonal].real * known
            weight[diagonal] *= known
        partial = weight < 1 - 1e-5
        partial[diagonal] &= self._has_autocorrelations
        weights = np.broadcast_to(weight, matrix.shape).copy() if partial.any() else None
        return Visibilities(matrix, weights, powers if known else None)

    def _all_hold(self, *products: str) -> bool:
        return all(set(products) <= set(band.products) for band in self._bands.values())

    def _polarisations(self) -> tuple[str, ...]:
        if found := tuple(hand for hand in "XY" if self._all_hold(2 * hand)):
            return found
        held = dict.fromkeys(name for band in self._bands.values() for name in band.products)
        circular = any(set(name) & set("RL") for name in held)
        raise InputError(
            f"{self._name}: holds {', '.join(held)}"
            f"{', from circular feeds' if circular else ''}. paracal calibrates linear feeds, "
            "and needs XX or YY in every spectral window."
        )

    def _antennas_in_table(self) -> Array:
        """For each antenna that has data, its row of the file's antenna table."""
        place = {number: row for row, number in enumerate(self._header.antenna_numbers.tolist())}
        used = self._times.antenna_numbers.tolist()
        if missing := [number for number in used if number not in place]:
            raise InputError(
                f"{self._name}: has data of antenna {missing[0]}, which its antenna table does "
                "not list. Copy it again, whole."
            )
        return np.array([place[number] for number in used])

    def _station(self, root: Path | None) -> Station:
        header, antennas = self._header, self._antennas
        numbers = self._times.antenna_numbers.tolist()
        names = tuple(header.antenna_names[antenna] for antenna in antennas)
        station = Station(
            name=header.telescope,
            antenna_names=names if len(set(names)) == len(names) else tuple(map(str, numbers)),
            antenna_enu_m=np.zeros((len(antennas), 3)),
            polarisations=self._polarisations(),
            flagged=None if header.antenna_flagged is None else header.antenna_flagged[antennas],
        )
        options = self._options
        station = telescopes.describe_station(self._name, header, antennas, station, options, root)
        if options.antennas is not None:
            self._warnings.append("--antennas replaces the file's own positions.")
        highest_hz = max(band.frequency_hz.max() for band in self._bands.values())
        station, guessed = telescopes.with_known_element(station, header, highest_hz)
        self._warnings += [] if options.element else guessed
        return station

    def _probes(self) -> list[tuple[int, Integration]]:
        """A band and one integration of it, for the first, middle and last times and each field."""
        slots = self._times.slots
        firsts = [next((band, found[0]) for band, found in slot.items()) for slot in slots]
        of_fields = {integration.field: index for index, (_, integration) in enumerate(firsts)}
        return [firsts[i] for i in sorted({0, len(slots) // 2, *of_fields.values()})]

    def _sign(self, rows: Rows, station: Station) -> int:
        """UVW may have been worked out from the file's own positions, or from the true ones."""
        site = telescopes.require_site(self._name, station, self._options)
        layouts = [(site, station.antenna_enu_m)]
        own = self._header.antenna_earth_m[self._antennas]
        if (known := near_surface(own)).any():
            layouts.append(to_local(own, own[known].mean(axis=0)))
        for site, enu_m in layouts:
            signs = [self._sign_at(rows, probe, site, enu_m) for _, probe in self._probes()]
            if sign := phase_sign.agreed(signs):
                return sign
        raise InputError(
            f"{self._name}: its UVW fit its antennas' positions with neither sign, so its phase "
            "sign cannot be told. Its times, phase centre or positions are wrong: correct them, "
            "or give the positions with --antennas and --site."
        )

    def _sign_at(self, rows: Rows, probe: Integration, site: Site, enu_m: Array) -> int | None:
        every = probe.rows()
        chosen = every[:: -(-len(every) // _PROBED_ROWS)]
        labels = rows.labels(chosen)
        first, second = np.searchsorted(self._times.antenna_numbers, [labels.first, labels.second])
        axes = np.eye(3) if probe.field in self._header.unphased else None
        centre = self._header.centres.get(probe.field)
        if axes is None and centre is not None and np.isfinite(centre).all():
            axes = phase_sign.uvw_axes(centre, site, probe.time_unix_s)
        return phase_sign.fitting_sign(rows.uvw_m(chosen), enu_m[first] - enu_m[second], axes, site)

    def _has_powers(self, rows: Rows, band: int, probe: Integration) -> bool:
        """Whether it has an autocorrelation that is not flagged."""
        every, n_channels = probe.rows(), len(self._bands[band].frequency_hz)
        labels = rows.labels(every)
        own = every[labels.first == labels.second]
        for part in pieces(own, max(_PROBED_VALUES // n_channels, 1)):
            data, weight, flag = rows.values(part, band, slice(0, n_channels))
            if (~flag & (weight > 0) & (data.real > 0)).any():
                return True
        return False

    def _settle_cross_hands(self) -> list[str]:
        with self._source.opened() as rows:
            if not cross_hands.are_exchanged(rows, self._layout, *self._probes()[0]):
                return []
        self._layout = replace(self._layout, cross_hands_exchanged=True)
        return ["its XY and YX make sense only if exchanged, and are read that way."]

    def _time_grid(self, band_of: Array) -> Array:
        time = np.full((len(self._times.slots), len(band_of)), np.nan)
        for row, slot in zip(time, self._times.slots, strict=True):
            for band, integrations in slot.items():
                row[band_of == band] = np.mean([each.time_unix_s for each in integrations])
        return time

    def _integration_seconds(self) -> float:
        if seconds := self._options.integration or self._times.seconds:
            return seconds
        if len(self._times.time_unix_s) > 1:
            return float(np.diff(self._times.time_unix_s).min())
        self._warnings.append("gives no integration time, so 1 s is assumed. Give --integration.")
        return 1.0

    def _origin(self, conjugated: bool, seconds: float) -> Origin:
        header, bands = self._header, self._bands.values()
        believed = header.x_azimuth_deg
        return Origin(
            format=self._source.format,
            telescope=header.telescope,
            conjugated=conjugated,
            antenna_names=header.antenna_names,
            antenna_numbers=header.antenna_numbers,
            antenna_earth_m=header.antenna_earth_m,
            antenna_index=self._antennas,
            frequency_hz=np.concatenate([band.frequency_hz for band in bands]),
            channel_width_hz=np.concatenate([band.width_hz for band in bands]),
            time_unix_s=self._times.time_unix_s,
            integration_s=seconds,
            x_azimuth_deg=header.stated_x_azimuth_deg if believed is None else believed,
            correlation_orders=tuple(sorted({",".join(band.products) for band in bands})),
        )

    def _extent_warnings(self, station: Station, averaged_seconds: float) -> list[str]:
        used = station.antenna_enu_m[chosen_antennas(station, self._options).any(axis=0)]
        longest = max((np.linalg.norm(used - place, axis=1).max() for place in used), default=0)
        longest = min(longest, self._options.max_baseline_m or np.inf)
        warnings = []
        if longest > _ONE_IONOSPHERE_M:
            warnings.append(
                f"baselines reach {longest / 1000:.1f} km, but the method assumes that all "
                "antennas see one ionosphere. If the fit is poor, cut the long ones with "
                "--max-baseline-m, or keep the core with --select-antennas."
            )
        subbands = self._layout.subbands
        width_hz = subbands.width_hz[subbands.stop - subbands.start > 1].max(initial=0)
        drift_hz = _SKY_TURN_RAD_S * averaged_seconds * subbands.frequency_hz.max()
        turns = max(width_hz, drift_hz) * longest / SPEED_OF_LIGHT
        if turns > _SMEARING_TURNS and not self._layout.tracking:
            warnings.append(
                "the averaging can smear a source by over 5% on baselines past "
                f"{longest * _SMEARING_TURNS / turns:.0f} m. Average less, or give "
                "--max-baseline-m."
            )
        return warnings
