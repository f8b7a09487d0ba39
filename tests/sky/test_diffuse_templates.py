"""The diffuse sky's visibilities against a brute-force sum, and against real stations."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from real_data import LV614, read_table

from paracal_agent import templates
from paracal_agent.kernels import portable
from paracal_agent.kernels.halves import unpack
from paracal_agent.templates import diffuse_visibilities
from paracal_common.inputs.opening import open_input
from paracal_common.model.listing import Site
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.read_options import ReadOptions
from paracal_common.sky.astrometry import apparent_enu, sky_rotation
from paracal_common.sky.elements import Element, dipole_cosines, response
from paracal_common.sky.survey_map import SkyMap, builtin_map

AUSTRALIA, LATVIA = Site(-26.7, 116.67, 360.0), Site(57.56, 21.86, 40.0)
SKALA4, LBA = Element("skala4", (283.6, 193.6)), Element("lba", (237.7, 147.7))
# These are 30 s and 60 s from a node of time: nearly the worst for small tables, and for large.
GALAXY_UP, GALAXY_DOWN = 1695808030.0, 1695846460.0


def array(diameter_m, height_m, count=24):
    """Denser toward the middle, so that there are baselines of every length."""
    rng = np.random.default_rng(1)
    place = diameter_m / 2 * np.linspace(0, 1, count) * np.exp(2.4j * np.arange(count))
    return np.column_stack([place.real, place.imag, rng.uniform(-height_m, height_m, count)])


def brute_force(sky_map, element, hands, site, enu_m, frequency_hz, time_unix_s):
    fixed = np.zeros(len(sky_map.j2000), bool)
    toward = apparent_enu(sky_map.j2000, fixed, site, np.array([time_unix_s]))[0]
    up = toward[:, 2] > 0
    toward, flux_jy = toward[up], sky_map.flux_jy[up]
    phasors = np.exp(2j * np.pi * frequency_hz / SPEED_OF_LIGHT * enu_m @ toward.T)
    seen = flux_jy * response(element, hands, toward, frequency_hz)
    u, v = dipole_cosines(element, hands[0], toward)
    whole = np.array([(phasors * seen * factor) @ phasors.conj().T for factor in (1, u**2, v**2)])
    return whole * (1 - np.eye(len(enu_m)))


def three_templates(sky_map, element, hands, site, enu_m, frequency_hz, time_unix_s):
    moment = np.array([frequency_hz]), np.array([time_unix_s])
    setting = sky_map, element, hands, site, enu_m
    return unpack(diffuse_visibilities(*setting, *moment, np.eye(3)[None])[0])


def lengths(enu_m):
    return np.linalg.norm(enu_m[:, None] - enu_m, axis=-1)


CASES = {
    "top of SKA-Low's band": (SKALA4, (0, 0), AUSTRALIA, array(38, 0.1), 350e6, GALAXY_DOWN),
    "cross-hands": (SKALA4, (0, 1), AUSTRALIA, array(38, 0.1), 110e6, GALAXY_UP),
    "foot of the LBA's band": (LBA, (1, 1), LATVIA, array(65, 0.03), 12e6, GALAXY_UP),
    "turned by half an hour": (
        *(LBA, (0, 0), LATVIA),
        array(65, 0.03) @ sky_rotation(LATVIA, 0.0, np.array(1800.0)).T,
        *(75e6, GALAXY_DOWN),
    ),
    "rough ground": (Element("dipole", (90, 0)), (1, 1), AUSTRALIA, array(35, 1.5), 9e7, GALAXY_UP),
    "a line": (LBA, (0, 0), LATVIA, array(65, 0.03) * [1, 0, 1], 50e6, GALAXY_UP),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_templates_match_the_sum_over_pixels_at_every_length(case):
    found, expected = three_templates(builtin_map(), *case), brute_force(builtin_map(), *case)
    expected = expected[: 3 if case[1][0] == case[1][1] else 1]
    found = found[: len(expected)]
    length = lengths(case[3])
    for chosen in np.array_split(np.argsort(length.ravel())[24:], [56, 176, 376]):
        error, signal = (
            np.linalg.norm(x.reshape(len(x), -1)[:, chosen], axis=1)
            for x in (found - expected, expected)
        )
        # The beam's corrections are brightest low in the sky, where they are least exact.
        assert np.all(error < [0.02, 0.035, 0.035][: len(signal)] * signal)


@pytest.mark.parametrize(
    "name", ["top of SKA-Low's band", "rough ground", "turned by half an hour"]
)
def test_numpy_alone_gives_the_same_templates(monkeypatch, name):
    found = three_templates(builtin_map(), *CASES[name])
    monkeypatch.setattr(templates, "kernels", portable)
    expected = three_templates(builtin_map(), *CASES[name])
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(("seconds", "scale"), [(0, -1), (200, 1.03), (3600, 1)])
def test_a_frame_acts_as_if_the_antennas_stood_elsewhere(seconds, scale):
    frame, enu_m = scale * sky_rotation(LATVIA, 0.0, np.array(seconds)), array(65, 0.03)
    setting, moment = (builtin_map(), LBA, (0, 0), LATVIA), np.array([[75e6], [GALAXY_UP]])
    found = unpack(diffuse_visibilities(*setting, enu_m, *moment, np.eye(3)[None], frame)[0])
    expected = brute_force(*setting, enu_m @ frame.T, *moment[:, 0])
    long = lengths(enu_m) > 20
    assert np.linalg.norm((found - expected)[0, long]) < 0.02 * np.linalg.norm(expected[0, long])


def test_a_subband_does_not_depend_on_its_companions_or_on_the_cache(monkeypatch):
    rng = np.random.default_rng(2)
    frequency_hz, time_unix_s = np.linspace(30e6, 45e6, 12), GALAXY_UP + 15 * np.arange(12)
    mixtures = rng.normal(size=(12, 1, 3))
    setting = builtin_map(), LBA, (0, 0), LATVIA, array(65, 0.2)

    def some(chosen, mixed=mixtures):
        return diffuse_visibilities(
            *setting, frequency_hz[chosen], time_unix_s[chosen], mixed[chosen]
        )

    together = some(slice(None))
    basis = some(slice(None), np.broadcast_to(np.eye(3), (12, 3, 3)))
    tolerance = 1e-5 * abs(together).max()
    assert abs(np.einsum("stb,sb...->st...", mixtures, basis) - together).max() < tolerance

    monkeypatch.setattr(templates, "_TABLES", templates._TableCache())
    monkeypatch.setattr(templates, "_CACHE_BYTES", 500_000)
    order = rng.permutation(12)
    with ThreadPoolExecutor(3) as pool:
        apart = np.concatenate(list(pool.map(some, order.reshape(6, 2))))
    assert abs(apart - together[order]).max() < tolerance
    assert 0 < sum(table.nbytes for table in templates._TABLES._tables.values()) <= 500_000


def test_baselines_beyond_the_map_fade_to_zero_and_leave_the_core_alone():
    point = SkyMap(np.array([[0.0, 0.0, 1.0]]), np.ones(1))
    setting, moment = (point, SKALA4, (0, 0), LATVIA), (SPEED_OF_LIGHT, GALAXY_UP)
    enu_m = np.vstack([array(90, 0, 40), [[3000, 0, 80], [0, 2e4, -300], [1, 1, 30]]])
    found = three_templates(*setting, enu_m, *moment)[0]
    length = lengths(enu_m[:40])
    size = abs(found[:40, :40]) / abs(brute_force(*setting, enu_m[:2], *moment)[0, 0, 1])
    assert size[(length > 0) & (length < 50)] == pytest.approx(1, abs=0.03)
    assert size[abs(length - 60) < 1] == pytest.approx(0.5, abs=0.1)
    assert not size[length > 70.1].any()
    assert not found[40:, :40].any()


def test_an_empty_sky_and_two_antennas_in_one_place_are_no_trouble():
    below = SkyMap(np.array([[0.0, 0.0, -1.0]]), np.ones(1))
    assert not three_templates(below, LBA, (0, 0), LATVIA, array(30, 0), 5e7, GALAXY_UP).any()
    lone = builtin_map(), LBA, (0, 0), LATVIA, np.zeros((2, 3)), 5e7, GALAXY_UP
    assert three_templates(*lone) == pytest.approx(brute_force(*lone), rel=0.01)


def agreement(path, subband, hands, **options):
    """The complex correlation of the map with data of 1-4 wavelengths, calibrated by the table."""
    reader = open_input(path, path.name, ReadOptions(**options))
    station, frequency_hz = reader.listing.station, reader.listing.frequency_hz[0]
    table = read_table(path.parent, 192)[subband][station.rcu]
    data = reader.read(0, hands, np.array([0])).matrix[0]
    data *= np.outer(table[hands[0]], table[hands[1]].conj())
    element = Element(station.element, station.dipole_azimuth_deg)
    moment = frequency_hz, reader.listing.time_unix_s[0, 0]
    enu_m = station.antenna_enu_m
    model = three_templates(builtin_map(), element, hands, station.site, enu_m, *moment)[0]
    short = abs(lengths(enu_m) * frequency_hz / SPEED_OF_LIGHT - 2.5) < 1.5
    data, model = data[short], model[short]
    return np.vdot(model, data) / np.linalg.norm(model) / np.linalg.norm(data)


@pytest.mark.parametrize("hand", [0, 1])
def test_lv614_sees_the_map(shared_data, hand):
    assert agreement(shared_data / LV614, 284, (hand, hand), station="LV614").real > 0.7


@pytest.mark.parametrize("stamp", ["083556", "144138"])
def test_ie613_sees_the_maps_cross_hands_at_its_known_xy_phase(shared_data, stamp):
    folder = shared_data / "lofar-ie613-hba"
    setup = {
        "station": "IE613",
        "rcu_mode": 5,
        "hba_elements": (folder / "elements.txt").read_text(),
    }
    found = agreement(folder / f"20181118_{stamp}_sb101_xst.dat", 101, (0, 1), **setup)
    assert abs(found) > 0.4
    assert -np.angle(found, deg=True) == pytest.approx(-22, abs=8)
