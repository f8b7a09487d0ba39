"""Which calibrators a run uses: a sky model's, the tracked source, or the catalogue's."""

from collections.abc import Sequence

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Listing, Pointing, Station
from paracal_common.read_options import ReadOptions
from paracal_common.sky.astrometry import unit_vector
from paracal_common.sky.catalogue import catalogue
from paracal_common.sky.sources import Calibrator

_TRACKED_WITHIN_DEG = 2.0


def choose_calibrators(
    listings: Sequence[Listing],
    station: Station,
    options: ReadOptions,
    frequency_hz: Array,
    time_unix_s: Array,
) -> tuple[list[Calibrator], list[str]]:
    """Calibrators for samples taken at these times, and warnings about them."""
    first = listings[0]
    for listing in listings:
        if np.isnan(listing.time_unix_s).all():
            raise InputError(
                f"{listing.name}: has no times, so calibrators cannot be placed on its sky. Add "
                "'time_unix_s' and the site, or list the calibrators under 'sky' and omit --sky."
            )
    if station.site is None:
        raise InputError(
            f"{first.name}: does not say where the station is, so calibrators cannot be placed "
            "on its sky. Give --site=LAT,LON,HEIGHT."
        )
    if options.sky is not None:
        from paracal_common.sky.makesourcedb import parse_sky_model
        from paracal_common.sky.model import model_calibrators

        texts = (options.sky.text, *(listing.sky_model for listing in listings))
        text = next((text for text in texts if text is not None), "")
        components = parse_sky_model(options.sky.name, text)
        calibrators, warnings = model_calibrators(
            options.sky.name, components, station, frequency_hz, time_unix_s, first.pointing
        )
        if first.sky is not None:
            warnings.append(f"{first.name}: --sky replaces the calibrators that it lists.")
        return calibrators, warnings
    calibrators = catalogue(frequency_hz, float(time_unix_s.min()))
    if first.pointing is not None and first.pointing.alone:
        return [_tracked(first.name, calibrators, first.pointing)], []
    return calibrators, []


def beside_map(calibrators: Sequence[Calibrator]) -> list[Calibrator]:
    """The catalogue without Cen A, which spans degrees and so is left to the map."""
    return [calibrator for calibrator in calibrators if calibrator.name != "Cen A"]


def _tracked(name: str, calibrators: Sequence[Calibrator], pointing: Pointing) -> Calibrator:
    target = unit_vector(pointing.ra_deg, pointing.dec_deg)
    for calibrator in calibrators:
        near = calibrator.j2000[0] @ target > np.cos(np.radians(_TRACKED_WITHIN_DEG))
        if calibrator.sun == pointing.sun and (near or pointing.sun):
            return calibrator
    raise InputError(
        f"{name}: the beam tracks RA {pointing.ra_deg:.2f}°, Dec {pointing.dec_deg:+.2f}°, where "
        "the catalogue has no calibrator. Describe the field with --sky."
    )
