"""The analytic beams against published patterns, and against a hand-computed dipole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from paracal_common.errors import InputError
from paracal_common.sky.elements import (
    ELEMENT_NAMES,
    Element,
    dipole_cosines,
    linear_span_hz,
    response,
)

ZENITH = np.array([0.0, 0.0, 1.0])
# Zenith angle, and azimuth from east toward north.
ANGLES_DEG = [(30, 0), (40, 45), (50, 90), (60, 135), (70, 15)]
# XX, YY and XY over the zenith's XX, from EveryBeam 0.9.1's `hamaker` and `skala40_wave` models.
PUBLISHED = [
    (
        Element("lba", (90, 0)),
        60e6,
        [[0.718, 0.729, 0.823, 0.439, 0.151], [0.964, 0.729, 0.394, 0.439, 0.384]],
        [0.0, -0.168, 0.0, 0.184, -0.061],
    ),
    (
        Element("hba", (90, 0)),
        150e6,
        [[0.671, 0.616, 0.595, 0.282, 0.112], [0.884, 0.616, 0.318, 0.282, 0.193]],
        [0.0, -0.097, 0.0, 0.069, -0.013],
    ),
    (
        Element("skala4", (0, 270)),
        80e6,
        [[0.812, 0.532, 0.258, 0.232, 0.144], [0.631, 0.557, 0.5, 0.21, 0.082]],
        [0.01, 0.092, -0.014, -0.067, 0.023],
    ),
]


def toward(zenith_deg, azimuth_deg):
    zenith, azimuth = np.broadcast_arrays(np.radians(zenith_deg), np.radians(azimuth_deg))
    across = np.sin(zenith)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], axis=-1)


@pytest.mark.parametrize(("element", "frequency_hz", "parallel", "cross"), PUBLISHED)
def test_beams_follow_the_published_patterns(element, frequency_hz, parallel, cross):
    directions = toward(*np.transpose(ANGLES_DEG))
    found = [response(element, h, directions, frequency_hz) for h in ((0, 0), (1, 1), (0, 1))]
    found = np.array(found) / response(element, (0, 0), ZENITH, frequency_hz)
    assert found[:2] == pytest.approx(
        np.array(parallel), abs=0.03 if element.name == "hba" else 0.1
    )
    assert found[2] == pytest.approx(cross, abs=0.07)


def test_a_dipole_close_to_the_ground_is_the_textbook_one():
    element = Element("dipole", (90, 0))
    direction = np.array([0.48, 0.64, 0.6])
    assert dipole_cosines(element, 0, direction) == pytest.approx((0.48, 0.64))
    assert dipole_cosines(element, 1, direction) == pytest.approx((0.64, -0.48))
    assert response(element, (0, 0), direction, 1e6) == pytest.approx(0.36 * 0.7696, rel=1e-4)
    assert response(element, (0, 1), direction, 1e6) == pytest.approx(0.36 * -0.3072, rel=1e-4)


@given(
    st.sampled_from(ELEMENT_NAMES),
    st.floats(0, 360),
    st.floats(0, 180),
    st.floats(0, 360),
    st.floats(1e6, 2e9),
)
def test_any_beam_is_physical(name, rotation, zenith, azimuth, frequency_hz):
    element, direction = Element(name, (rotation + 90, rotation)), toward(zenith, azimuth)
    hands = [[response(element, (p, q), direction, frequency_hz) for q in (0, 1)] for p in (0, 1)]
    low, high = np.linalg.eigvalsh(hands)
    assert -1e-12 < low <= high < 1.5
    assert zenith < 90.001 or not np.any(hands)
    assert 0.25 < response(element, (0, 0), ZENITH, frequency_hz) < 1.2
    unturned = Element(name, (90, 0))
    same = response(unturned, (0, 1), toward(zenith, azimuth + rotation), frequency_hz)
    assert same == pytest.approx(hands[0][1], abs=1e-9)


@pytest.mark.parametrize("name", ["lba", "hba", "dipole"])
def test_beams_are_linear_over_their_stated_span(name):
    element = Element(name, (90, 0))
    edges_hz = linear_span_hz(element) * np.arange(0.01, 30)[:, None, None]
    directions = toward(np.arange(0, 90, 10)[:, None], np.arange(0, 91, 30))
    edges = response(element, (0, 0), directions, edges_hz)
    middles = response(element, (0, 0), directions, (edges_hz[1:] + edges_hz[:-1]) / 2)
    assert abs((edges[1:] + edges[:-1]) / 2 - middles).max() < 0.008


def test_an_unknown_element_is_refused():
    with pytest.raises(InputError, match="no element called 'yagi'"):
        Element("yagi", (0,))
