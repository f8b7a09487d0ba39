"""The agents' fast forms against slow and obvious ones."""

import numpy as np
import pytest
from solver.toy_station import complex_normal

from paracal_agent.baselines import Baselines
from paracal_agent.covariances import Covariances
from paracal_agent.dictionary import beam_correlations, gridded_image
from paracal_agent.gain_steps import local_gain
from paracal_agent.kernels.halves import as_half, unpack
from paracal_agent.resources import Resources
from paracal_agent.sky.galaxy import Galaxy
from paracal_agent.sky.model import Geometry
from paracal_agent.sky.points import PointSky
from paracal_agent.sky.real import RealSky
from paracal_agent.templates import diffuse_visibilities
from paracal_common.model.listing import Site, Visibilities
from paracal_common.model.signal_model import (
    N_PARAMETERS,
    SPEED_OF_LIGHT,
    DiffuseSky,
    NominalSky,
    Sources,
)
from paracal_common.sky.elements import Element
from paracal_common.sky.survey_map import builtin_map

ANTENNAS = 9
WAVENUMBERS = np.array([0.8, 1.3])
FREQUENCY_HZ = WAVENUMBERS * SPEED_OF_LIGHT / (2 * np.pi)
DIFFUSE = DiffuseSky(2, "lba", (45.0, 135.0), Site(53, 7, 0), np.array([1.7e9, 1.7e9 + 9]), 1e4)


@pytest.fixture(
    params=[(sky, data) for sky in ("points", "real") for data in ("whole", "masked", "weighted")],
    ids=" ".join,
)
def case(request):
    """Two calibrators, the second of two points; the Galaxy or a third; and one weak source."""
    kind, data_kind = request.param
    rng = np.random.default_rng(0)
    mask = np.triu(rng.random((2, ANTENNAS, ANTENNAS)) > 0.3 * (data_kind != "whole"), 1)
    weight = (rng.uniform(0.1, 1, mask.shape) if data_kind == "weighted" else 1.0) * mask
    weight = weight + weight.mT
    matrix = 0.2 * complex_normal(rng, 2, ANTENNAS, ANTENNAS)
    matrix = matrix + matrix.conj().mT
    raw = Visibilities(
        matrix.copy(), None if data_kind == "whole" else weight, np.ones((2, ANTENNAS))
    )
    nominal = NominalSky(
        owner=np.array([0, 1, 1, 2]),
        direction_lm=rng.uniform(-0.5, 0.5, (2, 4, 2)),
        power=rng.uniform(0.5, 1, (2, 4)),
        relative_frequency=np.array([0.8, 1.3]),
        rotation=None,
        diffuse=DIFFUSE if kind == "real" else None,
    )
    parameters = rng.uniform(-0.1, 0.1, (4, N_PARAMETERS))
    parameters[:, 0] += 1
    enu = rng.normal(size=(ANTENNAS, 3)) * [10, 10, 0.3]
    baselines = Baselines(enu)
    data = Covariances(
        lambda: [raw], np.full(2, 1e4), baselines.length_m, np.zeros(2), np.float64, Resources(1)
    )
    geometry, templates = Geometry(nominal, WAVENUMBERS, enu), None
    sky = PointSky(geometry, data)
    if kind == "real":
        galaxy = Galaxy(DIFFUSE, builtin_map, (0, 0), FREQUENCY_HZ, Resources(1))
        sky = RealSky(geometry, data, baselines, galaxy, Resources(1))
        element, each = Element("lba", (45.0, 135.0)), np.tile(np.eye(3), (2, 1, 1))
        templates = diffuse_visibilities(
            builtin_map(),
            element,
            (0, 0),
            DIFFUSE.site,
            enu,
            FREQUENCY_HZ,
            DIFFUSE.time_unix_s,
            each,
        )
        templates = np.array([unpack(one) for one in templates], complex)
    gain = 1 + 0.3 * complex_normal(rng, 2, ANTENNAS)
    sky.set_sources(Sources(parameters, reference=0), gain)
    if kind == "real":
        by_length = sky.weights(np.arange(2))
        assert np.array_equal(by_length > 0, weight > 0) and np.ptp(by_length[by_length > 0]) > 0.5
        weight = by_length
    observed = matrix * np.sqrt(weight)
    return {
        "pass": sky.take_pass(gain),
        "root": np.sqrt(weight),
        "observed": observed,
        "enu": enu,
        "gain": gain,
        "nominal": nominal,
        "parameters": parameters,
        "templates": templates,
    }


def model(case, gain, parameters):
    """Entry by entry, from the definition, times the root of the weights."""
    nominal = case["nominal"]
    total = np.zeros((2, ANTENNAS, ANTENNAS), complex)
    for subband, relative in enumerate(nominal.relative_frequency):
        points = [
            *zip(nominal.owner, nominal.direction_lm[subband], nominal.power[subband], strict=True)
        ]
        points.append((3, parameters[3, 4:6], nominal.power[subband, 0]))
        for source, lm, power in points:
            strength, slope, *shift = parameters[source, :4]
            power *= strength * relative**slope
            if source == 2 and case["templates"] is not None:
                beam = parameters[2, 6:8] + parameters[2, 8:] * np.log(relative)
                mixed = np.tensordot([1, *beam], case["templates"][subband], 1)
                total[subband] += power / DIFFUSE.point_jy * mixed
                continue
            apparent = lm + np.array(shift) / relative**2
            toward = np.append(apparent, np.sqrt(1 - apparent @ apparent))
            for i, j in np.ndindex(ANTENNAS, ANTENNAS):
                phase = WAVENUMBERS[subband] * (case["enu"][i] - case["enu"][j]) @ toward
                total[subband, i, j] += power * np.exp(1j * phase)
    return total * gain[:, :, None] * gain[:, None, :].conj() * case["root"]


def test_the_gain_update_is_each_rows_least_squares(case):
    products = case["pass"]
    rows = model(case, case["gain"], case["parameters"]) / case["gain"][:, :, None]
    np.testing.assert_allclose(products.numerator(), np.sum(rows.conj() * case["observed"], 2))
    np.testing.assert_allclose(products.denominator(), np.sum(np.abs(rows) ** 2, 2))


def test_the_local_gain_is_the_lagrangians_stationary_point(case):
    products = case["pass"]
    rng = np.random.default_rng(1)
    multiplier, consensus = complex_normal(rng, 2, 2, ANTENNAS)
    penalty = rng.uniform(1, 20, (2, ANTENNAS))
    rows = model(case, case["gain"], case["parameters"]) / case["gain"][:, :, None]

    def lagrangian(gain):
        cost = np.sum(np.abs(case["observed"] - gain[:, :, None] * rows) ** 2, axis=2)
        apart = gain - consensus
        return cost + (multiplier.conj() * apart).real + penalty / 2 * np.abs(apart) ** 2

    best = local_gain(products.numerator(), products.denominator(), multiplier, penalty, consensus)
    for step in (1e-5, 1e-5j):
        slope = (lagrangian(best + step) - lagrangian(best - step)) / 2e-5
        np.testing.assert_allclose(slope, 0, atol=1e-6)


def test_score_and_information_match_finite_differences(case):
    products = case["pass"]
    of_third = [20, 21] if case["templates"] is None else [20, 21, 26, 27, 28, 29]
    parameters = np.array([0, 2, 3, 10, 11, 12, 13, *of_third, 30, 31, 32, 33, 34, 35])
    derivatives = []
    for index in parameters:
        step = 1e-6 * (np.arange(4 * N_PARAMETERS) == index).reshape(4, -1)
        above, below = (model(case, case["gain"], case["parameters"] + s) for s in (step, -step))
        derivatives.append((above - below).ravel() / 2e-6)
    derivatives = np.array(derivatives)
    residual = case["observed"] - model(case, case["gain"], case["parameters"])

    fast = products.derivatives(parameters, 99)
    score, information = fast.score(np.ones(2)), fast.information(np.ones(2))
    np.testing.assert_allclose(score, (derivatives.conj() @ residual.ravel()).real, rtol=1e-5)
    np.testing.assert_allclose(
        information, (derivatives.conj() @ derivatives.T).real, rtol=1e-5, atol=1e-4
    )


def test_dictionary_correlations_are_those_of_the_khatri_rao_columns(case):
    lm = np.random.default_rng(2).uniform(-0.6, 0.6, (2, 5, 2))
    fast = beam_correlations(case["observed"], WAVENUMBERS, lm, case["enu"])
    for subband, entry in np.ndindex(2, 5):
        toward = np.append(lm[subband, entry], np.sqrt(1 - np.sum(lm[subband, entry] ** 2)))
        vector = np.exp(1j * WAVENUMBERS[subband] * case["enu"] @ toward)
        column = np.kron(vector.conj(), vector)
        slow = np.vdot(column, case["observed"][subband].ravel(order="F")).real
        assert fast[subband, entry] == pytest.approx(slow)


@pytest.mark.parametrize("centre", [(0.0, 0.0), (0.3, -0.4)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_gridded_image_is_close_to_the_exact_one(centre, sign):
    rng = np.random.default_rng(3)
    enu = rng.uniform(-30, 30, (40, 3)) * [1, 1, 0]
    wavenumber, pixel, centre = np.array([sign * 1.0]), 0.03, np.array(centre)
    vector = np.exp(1j * wavenumber * enu[:, :2] @ (centre + pixel * np.array([7, -4])))
    residual = np.outer(vector, vector.conj()) - np.eye(40)
    image = gridded_image(
        as_half(residual[None]), np.ones((1, 40)), wavenumber, enu, centre, pixel, 12
    )
    axis = pixel * np.arange(-12, 13)
    lm = centre + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(1, -1, 2)
    exact = beam_correlations(residual[None], wavenumber, lm, enu).reshape(25, 25)
    assert np.unravel_index(image.argmax(), image.shape) == (12 - 4, 12 + 7)
    assert np.abs(image - exact).max() < 0.1 * exact.max()
