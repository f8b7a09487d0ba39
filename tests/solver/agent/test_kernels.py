"""Both sets of kernels against sums over full matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from solver.toy_station import complex_normal

from paracal_agent.kernels import compiled, portable
from paracal_agent.kernels.halves import Scene, as_half, empty_half, off_ring, on_ring, ring, unpack
from paracal_agent.kernels.library import is_built

ROWS, RANGES = 3, 4
# Antennas, precision, and whether the data have weights of their own.
SIZES = [(2, "f8", 0), (7, "f8", 1), (32, "f8", 0), (33, "f4", 1), (70, "f4", 0)]
needs_build = pytest.mark.skipif(not is_built(), reason="the kernels were not compiled")


@pytest.fixture(params=[portable, pytest.param(compiled, marks=needs_build)], ids=["numpy", "c"])
def kernels(request):
    return request.param


def hermitian(values):
    upper = np.triu(values, 1)
    return upper + upper.conj().mT


def half_of(matrices, real):
    return as_half(matrices).astype(real)


def outer(vectors):
    return np.einsum("rki,rkj->rij", vectors, vectors.conj())


@pytest.fixture(params=SIZES, ids=str)
def case(request):
    n, real, weighted = request.param
    rng = np.random.default_rng(n)
    data, steady = (hermitian(complex_normal(rng, ROWS, n, n)) for _ in range(2))
    own = hermitian(rng.uniform(-0.3, 1, (ROWS, n, n)).clip(0) ** weighted)
    range_of, by_range = hermitian(rng.integers(RANGES, size=(n, n))), rng.random((ROWS, RANGES))
    flaring, foreign = complex_normal(rng, 2, ROWS, 2, n)
    foreign[0], flare, live = 0, rng.uniform(0, 3, ROWS), 1.0 * (rng.random((ROWS, n)) > 0.1)
    scene = Scene(
        half_of(data, real),
        on_ring(own).astype(real) if weighted else None,
        live,
        np.where(ring(n).is_baseline, on_ring(range_of), RANGES).astype("u1"),
        np.pad(by_range, ((0, 0), (0, 1))),
        half_of(steady, real),
        flaring,
        flare,
        foreign,
    )

    def close(found, expected):
        size = 1 + abs(expected).max(initial=0)
        np.testing.assert_allclose(found, expected, 0, 300 * np.finfo(real).eps * size)

    gain, alive = complex_normal(rng, ROWS, n), own * outer(live[:, None])
    weight, model = alive * by_range[:, range_of], steady + flare[:, None, None] * outer(flaring)
    cleaned = data - outer(foreign)
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("stored", ["c8", "c16"])
def test_packing_keeps_every_baseline(kernels, case, stored):
    matrix, scale = (case.data + 9 * np.eye(case.n)).astype(stored), abs(case.gain) * case.live
    half = np.full_like(case.scene.data, np.nan)
    assert not kernels.pack(matrix, scale, 99 * scale, half).any()
    expected = hermitian(matrix * outer(scale[:, None]))
    np.testing.assert_allclose(half, half_of(expected, case.real), 1e-6)
    np.testing.assert_allclose(unpack(half), expected, 1e-6)
    assert np.array_equal(off_ring(on_ring(case.own)), case.own)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, 1e9])
@pytest.mark.parametrize("entry", [(0, -1), (-1, 0)])
def test_packing_notices_a_bad_entry_in_either_triangle(kernels, case, value, entry):
    matrix, ones = case.data.copy(), np.ones((ROWS, case.n))
    matrix[1][entry] = matrix[2, 1, 1] = value
    suspect = kernels.pack(matrix, ones, 99 * ones, case.scene.data)
    assert suspect.tolist() == [False, True, False]


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_diagonal_never_reaches_the_padding(kernels, case, value):
    matrix, ones = case.data.copy(), np.ones((ROWS, case.n))
    matrix[:, 1, 1] = value
    half = np.empty_like(case.scene.data)
    kernels.pack(matrix, ones, 99 * ones, half)
    np.testing.assert_allclose(half, case.scene.data, 1e-6)


def test_rescaling(kernels, case):
    factor = abs(case.gain)
    energy = kernels.rescale(case.scene.data, case.scene.weight, factor)
    expected = case.data * outer(factor[:, None])
    case.close(unpack(case.scene.data), expected)
    case.close(energy, np.sum(case.own * abs(expected) ** 2, axis=2))


@pytest.mark.parametrize("size", [7, 12])
def test_gridding(kernels, case, size):
    # In ninths of a cell, no baseline lies near the edge of one.
    cells = case.rng.integers(9 * size + 1, size=(ROWS, case.n, 2)) / 9
    grid = np.zeros((size, size // 2 + 1), np.result_type(case.real, "c8"))
    kernels.add_to_grid(grid, case.scene.data, case.gain, cells)
    expected = np.zeros((size, size), complex)
    east, north = np.rint(cells[:, :, None] - cells[:, None]).astype(int).T % size
    np.add.at(expected, (north, east), (case.data.conj() * outer(case.gain[:, None])).T)
    case.close(grid, expected[:, : size // 2 + 1])


def test_points_leave_the_padding_empty(kernels, case):
    kernels.add_points(case.scene.data, case.flaring, np.ones((ROWS, 2)))
    assert not case.scene.data.transpose(1, 3, 0, 2)[~ring(case.n).is_baseline].any()


def test_products_with_vectors(kernels, case):
    found = kernels.multiply(case.scene.data, case.scene.weight, case.flaring)
    case.close(found, case.flaring @ (case.own * case.data))


def test_adding_points(kernels, case):
    kernels.add_points(case.scene.steady, case.flaring, np.repeat(case.flare[:, None], 2, axis=1))
    case.close(unpack(case.scene.steady), hermitian(case.model))


def test_sums_of_the_gain_update(kernels, case):
    fused = empty_half((ROWS, case.n), case.real, 3)
    energy, entries, interference = kernels.fuse(case.scene, fused)
    case.close(energy, np.sum(case.weight * abs(case.cleaned) ** 2, axis=2))
    case.close(entries, case.weight.sum(axis=2))
    case.close(interference, np.sum(case.weight * abs(outer(case.foreign)) ** 2, axis=(1, 2)))
    toward_gain, toward_power = kernels.gain_sums(fused, case.gain)
    seen = case.model * case.gain.conj()[:, None]
    case.close(toward_gain, np.sum(case.weight * case.cleaned * seen.conj(), axis=2))
    case.close(toward_power, np.sum(case.weight * abs(seen) ** 2, axis=2))


def test_a_weighted_matrix_of_rank_one_gives_back_its_vector(kernels, case):
    vector, weight = np.exp(1j * np.angle(case.gain)), hermitian(1 + case.own)
    planes = empty_half((ROWS, case.n), case.real, 3)
    planes[:, :, :2] = half_of(weight * outer(vector[:, None]), case.real)
    planes[:, :, 2] = on_ring(weight)
    start = vector * case.rng.uniform(0.5, 1.5, vector.shape) ** (case.n > 2)
    found, toward, curvature = kernels.rank_one(planes, start, 2, 30)
    case.close(outer(found[:, None]) * case.n, outer(vector[:, None]))
    case.close(toward, found * curvature * case.n)


@pytest.mark.parametrize("case", SIZES[1:], indirect=True, ids=str)
def test_mixed_updates_find_exact_gains_and_leave_resting_rows_alone(kernels, case):
    gain, weight = np.exp(1j * np.angle(case.gain)), hermitian(1 + case.own)
    fused = empty_half((ROWS, case.n), case.real, 3)
    fused[:, :, :2] = half_of(weight * outer(gain[:, None]), case.real)
    fused[:, :, 2] = on_ring(weight)
    start = gain * (1 + 0.02 * complex_normal(case.rng, ROWS, case.n))
    first = (
        gain
        * np.einsum("rij,rj->ri", weight, gain.conj() * start)
        / np.einsum("rij,rj->ri", weight, abs(start) ** 2)
    )
    found = kernels.relax(fused, start, first, np.ones(gain.shape), np.array([np.inf, 0, 0]), 8)
    assert np.array_equal(found[0], first[0])
    np.testing.assert_allclose(outer(found[1:, None]), outer(gain[1:, None]), atol=1e-3)


def test_the_residual(kernels, case):
    templates, both = np.stack([case.steady, case.data], axis=1), outer(case.gain[:, None])
    planes, energy, overlap = kernels.leftover(case.scene, case.gain, half_of(templates, case.real))
    residual = case.cleaned - both * case.model
    case.close(unpack(planes), case.weight * residual)
    case.close(off_ring(planes[:, :, 2]), case.weight)
    case.close(energy, np.sum(case.weight * abs(residual) ** 2, axis=2))
    expected = np.einsum("rtij,rij->rt", templates.conj(), case.weight * residual * both.conj())
    case.close(overlap, expected.real)


def test_moments_by_range(kernels, case):
    found = kernels.moments(case.scene, case.gain, np.flatnonzero(ring(case.n).is_baseline))
    both = outer(case.gain[:, None])
    parts = np.array([both * case.steady, both * outer(case.flaring), case.cleaned])
    for index in range(RANGES):
        weight = np.triu(case.alive * (case.range_of == index))
        case.close(found.baselines[:, index], np.count_nonzero(weight, axis=(1, 2)))
        case.close(found.data[:, index], np.sum(weight * abs(case.data) ** 2, axis=(1, 2)))
        expected = np.einsum("prij,qrij,rij->rpq", parts, parts.conj(), weight).real
        case.close(found.gram[:, index], expected)


def test_derivatives_on_a_sample(kernels, case):
    places = np.flatnonzero(ring(case.n).is_baseline)[::2]
    first, second = places // ring(case.n).partner.shape[1], ring(case.n).partner.take(places)
    rates = case.rng.normal(size=(ROWS, 2, 2, case.n)).astype(case.real)
    root, stored = case.rng.random((ROWS, len(places))).astype(case.real), np.result_type(rates, 1j)
    responses, gain = case.flaring.astype(stored), case.gain.astype(stored)
    found = kernels.derivatives(responses, rates, gain, case.scene.steady[:, None], places, root)

    def points(turn):
        turned = case.flaring * np.exp(1j * turn.astype(float))
        return turned[..., first] * turned[..., second].conj()

    by_rate = [(points(rates[:, k] / 2**16) - points(-rates[:, k] / 2**16)) * 2**15 for k in (0, 1)]
    template = (case.steady * outer(case.gain[:, None]))[:, None, first, second]
    expected = np.hstack([points(0 * rates[:, 0]), *by_rate, template]) * root[:, None]
    np.testing.assert_allclose(found[:, 0::2] + 1j * found[:, 1::2], expected.mT, atol=1e-4)
    still = kernels.derivatives(responses, None, gain, case.scene.steady[:, None], places, root)
    np.testing.assert_allclose(still, found[..., [0, 1, -1]], atol=1e-4)


@needs_build
def test_arrays_of_the_wrong_shape_never_reach_c(case):
    scene, fused = case.scene, empty_half((ROWS, case.n), case.real, 3)
    for field in ("live", "range_of", "by_range", "steady", "flaring", "flare", "foreign"):
        with pytest.raises(ValueError, match="shape"):
            compiled.fuse(replace(scene, **{field: getattr(scene, field)[1:]}), fused)
    with pytest.raises(ValueError, match="no weight"):
        compiled.fuse(replace(scene, by_range=scene.by_range[:, 2:]), fused)
    with pytest.raises(ValueError, match="planes"):
        compiled.gain_sums(fused[::2], case.gain[::2])
    with pytest.raises(ValueError, match="out of bounds"):
        compiled.moments(scene, case.gain, np.array([scene.range_of.size]))
