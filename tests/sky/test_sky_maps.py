"""The built-in map against known facts, and users' HEALPix files against a sky given by formula."""

from functools import cache

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy_healpix import HEALPix

from paracal_common.errors import InputError
from paracal_common.sky.astrometry import unit_vector
from paracal_common.sky.survey_map import builtin_map, grid, read_map

# 2 k / λ² at 408 MHz.
JY_PER_K_SR = 5114.4
UNSEEN = -1.6375e30
CYG_A = unit_vector(299.868, 40.734)


def kelvin(sky_map):
    return sky_map.flux_jy / grid()[1] / JY_PER_K_SR


def excess_jy(ra_deg, dec_deg):
    """The flux within 1° of a place, above the level around it."""
    sky_map = builtin_map()
    angle = np.degrees(np.arccos(sky_map.j2000 @ unit_vector(ra_deg, dec_deg)))
    around = np.median(sky_map.flux_jy[(angle > 1.2) & (angle < 2)])
    return (sky_map.flux_jy[angle < 1] - around).sum()


def test_the_survey_has_its_known_brightness_in_the_right_places():
    sky_map = builtin_map()
    assert grid()[1].sum() == pytest.approx(4 * np.pi)
    assert sky_map.flux_jy.sum() / (4 * np.pi * JY_PER_K_SR) == pytest.approx(34.5, abs=1)
    # In B1950 axes, the Galactic centre would lie 0.7° away.
    centre = sky_map.j2000[kelvin(sky_map).argmax()] @ unit_vector(266.417, -29.008)
    assert np.degrees(np.arccos(centre)) < 0.3
    assert excess_jy(187.278, 2.052) == pytest.approx(55, rel=0.3)  # 3C 273
    assert excess_jy(201.365, -43.019) > 500  # Cen A


@pytest.mark.parametrize(
    ("ra_deg", "dec_deg", "flux_jy"),
    [(350.87, 58.81, 6000), (299.87, 40.73, 5000), (83.63, 22.01, 1100), (187.71, 12.39, 570)],
)
def test_catalogue_sources_are_painted_out(ra_deg, dec_deg, flux_jy):
    assert abs(excess_jy(ra_deg, dec_deg)) < 0.01 * flux_jy


def smooth_sky(j2000):
    return 30 + j2000 @ [10, -6, 4] + 8 * j2000[:, 0] * j2000[:, 1]


@cache
def pixel_directions(nside, order, frame):
    longitude, latitude = HEALPix(nside, order).healpix_to_lonlat(np.arange(12 * nside**2))
    return SkyCoord(longitude, latitude, frame=frame).icrs.cartesian.xyz.value.T


def write_map(path, values, unit="K", pixels=None, **keywords):
    columns = [] if pixels is None else [fits.Column("PIXEL", "K", array=pixels)]
    width = 1024 if pixels is None and values.size % 1024 == 0 else 1
    columns.append(fits.Column("T", f"{width}E", unit, array=values.reshape(-1, width)))
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING"} | keywords)
    table.writeto(path)
    return path


@pytest.mark.parametrize(
    ("nside", "order", "frame", "unit", "per_kelvin", "keywords"),
    [
        (16, "ring", "galactic", None, 1, {}),
        (16, "nested", "icrs", "mK", 8**2.55 * 1e3, {"COORDSYS": "C", "FREQ": "51 MHz"}),
        (16, "ring", "barycentricmeanecliptic", "K_RJ", 2**2.55, {"COORDSYS": "E", "FREQ": 204}),
        (256, "ring", "icrs", "Jy/sr", JY_PER_K_SR * 2**0.55, {"COORDSYS": "Q", "FREQ": 204e6}),
        (16, "ring", "galactic", "Jy/pixel", JY_PER_K_SR * np.pi / 768, {"NSIDE": 16}),
    ],
)
def test_a_map_reads_the_same_however_it_is_saved(
    tmp_path, nside, order, frame, unit, per_kelvin, keywords
):
    values = per_kelvin * smooth_sky(pixel_directions(nside, order, frame))
    path = write_map(tmp_path / "m.fits.gz", values, unit, ORDERING=order.upper(), **keywords)
    sky_map = read_map(path, "m")
    assert abs(kelvin(sky_map) / smooth_sky(sky_map.j2000) - 1).max() < 0.03


@pytest.mark.parametrize("listed", [False, True], ids=["unseen", "listed pixels"])
def test_holes_are_filled_and_catalogue_sources_painted_out(tmp_path, listed):
    directions = pixel_directions(32, "ring", "galactic")
    values = smooth_sky(directions)
    values[(directions @ CYG_A).argmax()] = 2000
    values[directions[:, 2] < -0.99] = UNSEEN
    values[77] = np.nan
    pixels = np.flatnonzero(values > 0) if listed else None
    path = write_map(tmp_path / "m.fits", values[pixels].ravel(), pixels=pixels, NSIDE=32)
    sky_map = read_map(path, "m")
    assert abs(kelvin(sky_map) / smooth_sky(sky_map.j2000) - 1).max() < 0.15


@pytest.mark.parametrize(
    ("values", "keywords", "cause"),
    [
        (np.ones(100), {}, "do not make a HEALPix map"),
        (np.ones(48), {"NSIDE": 4}, "NSIDE = 4"),
        (np.ones(48), {"ORDERING": ""}, "RING or NESTED"),
        (np.ones(48), {"COORDSYS": "HORIZON"}, "COORDSYS"),
        (np.ones(48), {"FREQ": "high"}, "no frequency"),
        (np.ones(48), {"unit": "Jy/beam"}, "'Jy/beam', is not known"),
        (np.full(48, UNSEEN), {}, "no positive brightness"),
    ],
)
def test_a_bad_map_gets_a_clear_message(tmp_path, values, keywords, cause):
    with pytest.raises(InputError, match=f"^my map: .*{cause}"):
        read_map(write_map(tmp_path / "m.fits", values, **keywords), "my map")


def test_other_files_get_a_clear_message(tmp_path):
    whole = write_map(tmp_path / "whole", np.ones(3072)).read_bytes()
    (tmp_path / "cut").write_bytes(whole[:7000])
    (tmp_path / "text").write_text("Name, Ra, Dec")
    (tmp_path / "empty").touch()
    fits.PrimaryHDU(np.ones((4, 8))).writeto(tmp_path / "image")
    causes = dict.fromkeys(["cut", "text", "empty", "."], "could not be read")
    for name, cause in (causes | {"image": "holds no table", "absent": "does not exist"}).items():
        with pytest.raises(InputError, match=f"^{name}: {cause}"):
            read_map(tmp_path / name, name)
