import warnings

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers
from inputs.station_files import EXLOO, STAMP_UNIX_S

from paracal_common.model.listing import Pointing, Site
from paracal_common.sky.catalogue import catalogue
from paracal_common.sky.placed import directions, place

POSITIONS = {
    "Cas A": "23:23:27.94 +58:48:42.4",
    "Cyg A": "19:59:28.3 +40:44:02",
    "Tau A": "05:34:32.0 +22:00:52",
    "Vir A": "12:30:49.4 +12:23:28",
    "Cen A": "13:25:27.6 -43:01:09",
    "Her A": "16:51:08.15 +04:59:33.3",
    "Hyd A": "09:18:05.7 -12:05:44",
    "For A": "03:22:41.7 -37:12:30",
    "Pic A": "05:19:49.7 -45:46:45",
    "3C123": "04:37:04.375 +29:40:13.82",
    "3C353": "17:20:28.147 -00:58:47.12",
}


def test_the_catalogue_is_placed_as_astropy_places_it():
    site, times = Site(-26.7, 116.67, 360.0), np.array([1.3e9, 1.498e9 + 1800, STAMP_UNIX_S])
    sources = catalogue(np.array([50e6]), times[0])
    assert [source.name for source in sources] == [*POSITIONS, "Sun"]
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        location = coordinates.EarthLocation(lat=site[0], lon=site[1], height=site[2])
        when = Time(times[:, None], format="unix")
        frame = coordinates.AltAz(obstime=when, location=location)
        fixed = coordinates.SkyCoord(list(POSITIONS.values()), unit=(units.hourangle, units.deg))
        parts = [
            c.transform_to(frame).represent_as("unitspherical").to_cartesian().xyz.value
            for c in (fixed, coordinates.get_sun(when))
        ]
    north, east, up = np.concatenate(parts, axis=2)
    error = np.linalg.norm(
        directions(sources, site, times) - np.stack([east, north, up], -1), axis=-1
    )
    assert np.degrees(error.max()) * 3600 < 20


def test_the_sky_repeats_each_sidereal_day_far_past_any_rotation_table():
    sources = catalogue(np.array([50e6]), 4e9)[:-1]
    first, second = directions(sources, EXLOO, np.array([4e9, 4e9 + 86164.1]))
    np.testing.assert_allclose(first, second, atol=2e-5)


@pytest.mark.parametrize(
    ("name", "flux_jy", "tolerance"),
    [
        ("Cas A", (20_500, 9856), 0.2),
        ("Cyg A", (22_146, 10_714), 0.05),
        ("Tau A", (2008, 1368), 0.002),
        ("Vir A", (2635, 1209), 0.002),
        ("Her A", (1005, 407), 0.002),
        ("Hyd A", (883, 316), 0.002),
        ("For A", (1194, 578), 0.002),
        ("Pic A", (609, 319), 0.002),
        ("3C123", (540, 251), 0.002),
        ("3C353", (572, 256), 0.002),
        ("Sun", (5400, 51_000), 0.01),
    ],
)
def test_fluxes_at_50_and_150_mhz_agree_with_published_values(name, flux_jy, tolerance):
    source = next(s for s in catalogue(np.array([50e6, 150e6]), STAMP_UNIX_S) if s.name == name)
    np.testing.assert_allclose(source.flux_jy[:, 0], flux_jy, rtol=tolerance)


def slot(times, pointing=None):
    frequency = np.full(len(times), 150e6)
    sources = catalogue(frequency, times[0])
    return place(sources, EXLOO, times, frequency, np.ones(len(times), bool), pointing)


def test_the_sun_has_power_only_once_it_has_risen():
    sky = slot(STAMP_UNIX_S + np.array([0, 3600.0]))  # It rises at about 07:45.
    assert "Cen A" not in sky.names
    sun = sky.names.index("Sun")
    assert (sky.power[:, sun] > 0).tolist() == [False, True]
    assert np.flatnonzero(sky.variable).tolist() == [sun]


def test_rotation_carries_the_middle_of_a_sweep_to_each_subband():
    lm = (sky := slot(STAMP_UNIX_S + np.array([-256, 0, 256.0]))).direction_lm[:, 0]
    middle = [*lm[1], np.sqrt(1 - lm[1] @ lm[1])]
    np.testing.assert_allclose((sky.rotation @ middle)[:, :2], lm, atol=1e-7)
    assert np.linalg.norm(lm[2] - lm[0]) > 0.01


def test_a_tile_beam_favours_the_source_that_it_tracks():
    times = np.array([STAMP_UNIX_S])
    bare, tiled = slot(times), slot(times, Pointing(299.87, 40.73, 5.0))
    ratio = dict(zip(bare.names, tiled.expected_gain / bare.expected_gain, strict=True))
    assert ratio["Cyg A"] > 0.99 and ratio["Cas A"] < 0.05
