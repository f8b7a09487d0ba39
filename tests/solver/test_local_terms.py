"""The agents' fast, low-rank forms against slow and obvious ones."""

import numpy as np
import pytest
from toy_station import complex_normal

from paracal_agent.covariances import Whitened
from paracal_agent.dictionary import beam_correlations, gridded_image
from paracal_agent.gain_steps import local_gain
from paracal_agent.sky.model import Geometry, Points
from paracal_agent.sky.points import PointSky
from paracal_common.model.signal_model import NominalSky, Sources

ANTENNAS = 9
WAVENUMBERS = np.array([0.8, 1.3])


@pytest.fixture(params=["whole", "masked", "weighted"])
def case(request):
    rng = np.random.default_rng(0)
    mask = np.triu(rng.random((2, ANTENNAS, ANTENNAS)) > 0.3 * (request.param != "whole"), 1)
    mask |= mask.mT
    weight = rng.uniform(0.1, 1, mask.shape) if request.param == "weighted" else 0.5 + 0 * mask
    weight = (weight + weight.mT) * mask
    matrix = complex_normal(rng, 2, ANTENNAS, ANTENNAS)
    nominal = NominalSky(
        owner=np.array([0, 1, 1]),
        direction_lm=rng.uniform(-0.5, 0.5, (2, 3, 2)),
        power=rng.uniform(0.5, 1, (2, 3)),
        relative_frequency=np.array([0.8, 1.3]),
        rotation=None,
    )
    parameters = rng.uniform(-0.1, 0.1, (3, 6))
    parameters[:, 0] += 1
    return {
        "data": Whitened(
            (matrix + matrix.conj().mT) * weight,
            {"whole": None, "masked": mask, "weighted": weight}[request.param],
        ),
        "root": np.sqrt(weight),
        "observed": (matrix + matrix.conj().mT) * np.sqrt(weight),
        "enu": rng.normal(size=(ANTENNAS, 3)) * [10, 10, 1],
        "gain": 1 + 0.3 * complex_normal(rng, 2, ANTENNAS),
        "nominal": nominal,
        "parameters": parameters,
    }


def model(case, gain, parameters):
    """Entry by entry, from the definition, times the root of the weights."""
    nominal = case["nominal"]
    total = np.zeros((2, ANTENNAS, ANTENNAS), complex)
    for subband, relative in enumerate(nominal.relative_frequency):
        points = [
            *zip(nominal.owner, nominal.direction_lm[subband], nominal.power[subband], strict=True)
        ]
        points.append((2, parameters[2, 4:], nominal.power[subband, 0]))
        for source, lm, power in points:
            strength, slope, *shift = parameters[source, :4]
            apparent = lm + np.array(shift) / relative**2
            toward = np.append(apparent, np.sqrt(1 - apparent @ apparent))
            for i, j in np.ndindex(ANTENNAS, ANTENNAS):
                phase = WAVENUMBERS[subband] * (case["enu"][i] - case["enu"][j]) @ toward
                fringe = gain[subband, i] * gain[subband, j].conj() * np.exp(1j * phase)
                total[subband, i, j] += strength * relative**slope * power * fringe
    return total * case["root"]


def products_of(case):
    geometry = Geometry(case["nominal"], WAVENUMBERS, case["enu"])
    sky = PointSky(Points(geometry, Sources(case["parameters"], reference=0)))
    return sky, sky.take_pass(case["data"], case["gain"])


def test_the_gain_update_is_each_rows_least_squares(case):
    _, products = products_of(case)
    rows = model(case, case["gain"], case["parameters"]) / case["gain"][:, :, None]
    np.testing.assert_allclose(products.numerator(), np.sum(rows.conj() * case["observed"], 2))
    np.testing.assert_allclose(products.denominator(), np.sum(np.abs(rows) ** 2, 2))


def test_the_local_gain_is_the_lagrangians_stationary_point(case):
    _, products = products_of(case)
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
    _, products = products_of(case)
    parameters = np.array([0, 2, 3, 6, 7, 8, 9, 12, 13, 14, 15, 16, 17])
    derivatives = []
    for index in parameters:
        step = 1e-6 * (np.arange(18) == index).reshape(3, 6)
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
    fast = beam_correlations(case["data"].matrix, WAVENUMBERS, lm, case["enu"])
    for subband, entry in np.ndindex(2, 5):
        toward = np.append(lm[subband, entry], np.sqrt(1 - np.sum(lm[subband, entry] ** 2)))
        vector = np.exp(1j * WAVENUMBERS[subband] * case["enu"] @ toward)
        column = np.kron(vector.conj(), vector)
        slow = np.vdot(column, case["data"].matrix[subband].ravel(order="F")).real
        assert fast[subband, entry] == pytest.approx(slow)


@pytest.mark.parametrize("centre", [(0.0, 0.0), (0.3, -0.4)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_gridded_image_is_close_to_the_exact_one(centre, sign):
    rng = np.random.default_rng(3)
    enu = rng.uniform(-30, 30, (40, 3)) * [1, 1, 0]
    wavenumber, pixel, centre = np.array([sign * 1.0]), 0.03, np.array(centre)
    vector = np.exp(1j * wavenumber * enu[:, :2] @ (centre + pixel * np.array([7, -4])))
    residual = np.outer(vector, vector.conj()) - np.eye(40)
    image = gridded_image(residual, wavenumber[0], enu, centre, pixel, 12)
    axis = pixel * np.arange(-12, 13)
    lm = centre + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(1, -1, 2)
    exact = beam_correlations(residual[None], wavenumber, lm, enu).reshape(25, 25)
    assert np.unravel_index(image.argmax(), image.shape) == (12 - 4, 12 + 7)
    assert np.abs(image - exact).max() < 0.1 * exact.max()
