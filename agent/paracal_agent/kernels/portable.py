"""The kernels in NumPy. Arrays are (row, antenna) unless they say otherwise.

Rows are taken one at a time, so that the working copies stay in the processor's cache.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from paracal_agent.kernels.halves import (
    MIXING_RIDGE,
    Moments,
    Scene,
    Series,
    as_complex,
    empty_half,
    off_ring,
    on_ring,
    ring,
    unpack,
    within_limits,
)
from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio, squared_modulus

_BATCH_ENTRIES = 2**15


def pack(matrix: Array, scale: Array, limit: Array, half: Array) -> Array:
    """Fill `half` with (row, antenna, antenna) entries times both their antennas' `scale`.

    Returns (row,) bool: whether any entry off the diagonal then has a squared size that is not
    within the product of its antennas' `limit`, or that is zero though the product is not.
    """
    suspect = np.zeros(len(matrix), bool)
    scale, limit = (x.astype(matrix.real.dtype) for x in (scale, limit))
    with np.errstate(invalid="ignore", over="ignore"):
        for row, one in enumerate(matrix):
            scaled = one * scale[row, :, None]
            scaled *= scale[row]
            sound = within_limits(scaled, limit[row])
            np.fill_diagonal(sound, True)
            suspect[row] = not sound.all()
            _store(half[row], on_ring(scaled))
    return suspect


def rescale(half: Array, weight: Array | None, factor: Array) -> Array:
    """Multiply entries by both their antennas' `factor`. Returns each one's Σ weight |entry|²."""
    energy, partner = np.empty(factor.shape), ring(half.shape[1]).partner
    for row, (one, own) in enumerate(zip(half, factor.astype(half.dtype), strict=True)):
        one *= (own[:, None] * own[partner])[:, None]
        size = one[:, 0] ** 2 + one[:, 1] ** 2
        energy[row] = _by_antenna(size if weight is None else size * weight[row])
    return energy


def multiply(half: Array, weight: Array | None, vectors: Array) -> Array:
    """(row, vector, antenna) `vectors` times the weighted matrices. Further planes are ignored."""
    products = np.empty(vectors.shape, np.result_type(half.dtype, np.complex64))
    for row, one in enumerate(half[:, None, :, :2]):
        matrix = unpack(one if weight is None else one * weight[row, :, None])[0]
        products[row] = vectors[row].astype(products.dtype) @ matrix
    return products


def add_points(half: Array, vectors: Array, power: Array) -> None:
    """Add power x u uᴴ for (row, point, antenna) vectors u and their (row, point) powers."""
    for one, own, powers in zip(half, vectors, power.astype(half.dtype), strict=True):
        _store(one, as_complex(one) + on_ring((own.T * powers) @ own.conj()))


def add_to_grid(grid: Array, half: Array, vectors: Array, cells: Array) -> None:
    """Add conj(entry) x u uᴴ to the cell nearest to each baseline, and its conjugate opposite.

    `cells` is (row, antenna, 2): each one's east and north, from 0 to the grid's size. The grid
    wraps around. It is Hermitian, so only its (north, size // 2 + 1) eastern half is held.
    """
    pairs, (size, columns) = ring(half.shape[1]), grid.shape
    first, second = pairs.is_baseline.nonzero()[0], pairs.partner[pairs.is_baseline]
    for one, vector, place in zip(half, vectors, cells, strict=True):
        values = as_complex(one)[pairs.is_baseline].conj() * vector[first] * vector[second].conj()
        apart = np.rint(place.take(first, 0) - place.take(second, 0)).astype(np.int32).T
        for own, (east, north) in ((values, apart % size), (values.conj(), -apart % size)):
            held = np.flatnonzero(east < columns)
            np.add.at(
                grid.reshape(-1), (north * columns + east)[held], own[held].astype(grid.dtype)
            )


def fuse(scene: Scene, fused: Array) -> tuple[Array, Array, Array]:
    """Fill three planes: weight x data x conj(model), and weight x |model|².

    Returns each antenna's Σ weight |data|² and Σ weight, and the (row,) interferers' energy.
    """
    energy, entries = np.empty((2, *scene.live.shape))
    interference = np.zeros(len(fused))
    for row, one in enumerate(fused):
        data, model, weight = _row_of(scene, row)
        _store(one, weight * data * model.conj())
        one[:, 2] = weight * squared_modulus(model)
        energy[row], entries[row] = _by_antenna(weight * squared_modulus(data)), _by_antenna(weight)
        if scene.foreign[row].any():
            interference[row] = 2 * np.vdot(weight, squared_modulus(_outer(scene.foreign[row])))
    return energy, entries, interference


def gain_sums(fused: Array, gain: Array) -> tuple[Array, Array]:
    """The matrix in the first two planes times the gains, and that in the third times |gain|²."""
    gain = gain.astype(np.result_type(fused.dtype, np.complex64))
    toward_gain, toward_power = np.empty_like(gain), np.empty(gain.shape, fused.dtype)
    partner = ring(fused.shape[1]).partner
    for part in _batches(len(fused), partner.size):
        product, own, curvature = as_complex(fused[part]), gain[part].conj(), fused[part, :, 2]
        power = squared_modulus(own)
        toward_gain[part] = np.vecdot(own.take(partner, 1), product)
        toward_gain[part] += _by_partner(product * own[..., None]).conj()
        toward_power[part] = np.vecdot(power.take(partner, 1), curvature)
        toward_power[part] += _by_partner(curvature * power[..., None])
    return toward_gain, toward_power


class _Unpacked:
    """`gain_sums` for planes that are used many times: as whole matrices, BLAS is far faster."""

    def __init__(self, planes: Array) -> None:
        self._planes = planes

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        return unpack(self._planes), off_ring(self._planes[:, :, 2])

    def __call__(self, gain: Array) -> tuple[Array, Array]:
        product, power = self._matrices
        gain = gain.astype(product.dtype)[..., None]
        return (product @ gain)[..., 0], (power @ squared_modulus(gain))[..., 0]


def rank_one(
    planes: Array, start: Array, plain_steps: int, weighted_steps: int, damping: float = 0.0
) -> tuple[Array, Array, Array]:
    """A power iteration by `gain_sums`, whose last steps divide the first sum by the second.

    `damping` adds that share of its mean to the second sum. Returns the vectors, of unit
    length, and their two sums.
    """
    vector = start.astype(np.result_type(planes.dtype, np.complex64))
    sums = _Unpacked(planes)
    for step in range(plain_steps + weighted_steps + 1):
        unit = ratio(vector, np.linalg.norm(vector, axis=1, keepdims=True)).astype(vector.dtype)
        toward, curvature = sums(unit)
        damped = curvature + damping * curvature.mean(axis=1, keepdims=True)
        vector = toward if step < plain_steps else ratio(toward, damped).astype(vector.dtype)
    return unit, toward, curvature


def relax(
    fused: Array, start: Array, first: Array, weight: Array, least: Array, steps: int
) -> Array:
    """Up to `steps` more updates of gains that one update has taken from `start` to `first`.

    They are sped up by Anderson's mixing. A row rests once the squared length of its update, under
    the `weight`, is down to its `least`.
    """
    root, gain = np.sqrt(weight), first.astype(complex)
    results, moves = [gain], [root * (gain - start)]
    sums = _Unpacked(fused)
    while len(moves) <= steps:
        going = (squared_modulus(np.array(moves)).sum(axis=2) > least).all(axis=0)
        if not going.any():
            break
        toward, curvature = sums(gain)
        # Every antenna corrects a common scale error in full, which would only reverse it.
        best = ratio(np.vecdot(gain, toward).real, np.vecdot(curvature, squared_modulus(gain)))
        results.append(ratio(toward, curvature * np.sqrt(np.maximum(best, 0))[:, None]))
        moves.append(root * (results[-1] - gain))
        gain = np.where(going[:, None], _mixed(np.stack(results, 1), np.stack(moves, 1)), gain)
    return gain


def _mixed(results: Array, moves: Array) -> Array:
    """The mean of (row, step, antenna) results whose weights make the same mean of moves least."""
    parts = moves.view(float)
    gram = parts @ parts.mT
    gram = ratio(gram, np.trace(gram, axis1=1, axis2=2)[:, None, None])
    share = np.linalg.solve(gram + MIXING_RIDGE * np.eye(gram.shape[1]), np.ones(gram.shape[1]))
    share /= share.sum(axis=1, keepdims=True)
    return np.asarray((share[:, None] @ results)[:, 0])


def leftover(scene: Scene, gain: Array, templates: Array | None) -> tuple[Array, Array, Array]:
    """Three planes: the weighted residual at these gains, and the weights.

    Also returns each antenna's Σ weight |residual|², and the weighted residual's (row, template)
    inner products with (row, template, ...) halves times the gains.
    """
    planes, energy = empty_half(gain.shape, scene.data.dtype, 3), np.empty(gain.shape)
    overlap = np.zeros((len(gain), 0 if templates is None else templates.shape[1]))
    for row, own in enumerate(gain.astype(np.result_type(planes.dtype, np.complex64))):
        data, model, weight = _row_of(scene, row)
        outer = _outer(own[None])
        residual = data - outer * model
        energy[row] = _by_antenna(weight * squared_modulus(residual))
        residual *= weight
        _store(planes[row], residual)
        planes[row, :, 2] = weight
        if templates is not None:
            undone = residual * outer.conj()
            overlap[row] = [2 * np.vdot(as_complex(one), undone).real for one in templates[row]]
    return planes, energy, overlap


def moments(scene: Scene, gain: Array, places: Array) -> Moments:
    """On the baselines at (sample,) `places`, which are counted over antennas and places."""
    rows, ranges = scene.by_range.shape
    first, step = np.divmod(places, scene.range_of.shape[1])
    second = ring(gain.shape[1]).partner[first, step]
    members = (scene.range_of[first, step][:, None] == np.arange(ranges)).astype(float)
    sums = Moments(
        np.empty((rows, ranges)), np.empty((rows, ranges)), np.empty((rows, ranges, 3, 3))
    )

    complex_type = np.result_type(scene.data.dtype, np.complex64)
    real_at = 2 * places - step
    imaginary_at = real_at + scene.range_of.shape[1]

    def sampled(half: Array) -> Array:
        flat, values = half.reshape(len(half), -1), np.empty((len(half), len(places)), complex_type)
        values.real, values.imag = flat.take(real_at, 1), flat.take(imaginary_at, 1)
        return values

    def fringes(vectors: Array) -> Array:
        vectors = vectors[:, vectors.any(axis=(0, 2))].astype(complex_type)
        return np.asarray(np.sum(vectors.take(first, 2) * vectors.conj().take(second, 2), axis=1))

    for part in _batches(rows, len(places)):
        live = scene.live[part].astype(scene.data.dtype)
        weight = live.take(first, 1) * live.take(second, 1)
        if scene.weight is not None:
            weight *= scene.weight[part].reshape(len(live), -1).take(places, 1)
        data, outer = sampled(scene.data[part]), fringes(gain[part, None])
        sums.baselines[part] = (weight > 0) @ members
        sums.data[part] = (weight * squared_modulus(data)) @ members
        terms = (
            sampled(scene.steady[part]) * outer,
            fringes(scene.flaring[part]) * outer,
            data - fringes(scene.foreign[part]),
        )
        for i, j in combinations_with_replacement(range(3), 2):
            product = (terms[i] * terms[j].conj()).real * weight
            sums.gram[part, :, i, j] = sums.gram[part, :, j, i] = product @ members
    return sums


def derivatives(
    responses: Array,
    rates: Array | None,
    gain: Array,
    templates: Array | None,
    places: Array,
    root: Array,
) -> Array:
    """(row, 2 x sample, unknown): real and imaginary parts of the model's derivatives at `places`.

    They are multiplied by the (row, sample) `root` of the weights. Unknowns are each point's power,
    its l and its m, and then the templates' powers. `responses` is (row, point, antenna), and
    `rates` (row, 2, point, antenna) are its phases' derivatives, times the point's power. Without
    them, l and m are left out.
    """
    partner = ring(gain.shape[1]).partner
    (first, step), second = np.divmod(places, partner.shape[1]), partner.take(places)
    rows = []
    for row, own in enumerate(responses):
        parts = [fringes := own.take(first, axis=1) * own.conj().take(second, axis=1)]
        if rates is not None:
            parts += list(1j * fringes * (rates[row].take(first, 2) - rates[row].take(second, 2)))
        if templates is not None:
            real, imaginary = templates[row][:, first, :, step].T
            parts.append((real + 1j * imaginary) * (gain[row, first] * gain[row, second].conj()))
        rows.append((np.concatenate(parts) * root[row]).view(responses.real.dtype))
    return np.stack(rows).mT


def add_visibilities(
    halves: Array,
    tables: Sequence[Array],
    mixtures: Array,
    series: Series,
    baseline_m: Array,
    to_wavelengths: Array,
    fading: tuple[float, float],
) -> Array:
    """Add one pair of terms to (row, template, ...) float32 halves. Returns each row's largest w.

    Each table is (basis, cell, 2) complex64, and `mixtures` is (row, template, table x basis).
    `baseline_m` is (antenna, 4, place): u, v, w and the length, which is infinite for the padding.
    `to_wavelengths` is (row, 3, 3), a turn times a scale. Between the `fading` lengths, in
    wavelengths, visibilities fall to zero.
    """
    basis = np.concatenate(tables).view(np.float32).reshape(mixtures.shape[2], -1)
    uvw_m, length_m = np.split(baseline_m.transpose(1, 0, 2).reshape(4, -1), [3])
    largest = np.zeros(len(halves))
    for row, turn in enumerate(to_wavelengths.astype(np.float32)):
        uvw, length = turn @ uvw_m, length_m[0] * np.linalg.norm(turn[0])
        largest[row] = np.max(abs(uvw[2]), where=length < fading[1], initial=0)
        chosen = np.flatnonzero((length < fading[1]) & (abs(uvw[2]) > series.least_w))
        uvw, faded = uvw.take(chosen, axis=1), (length[chosen] - fading[0]) / np.ptp(fading)
        sign, faded = np.copysign(1, uvw[1]), faded.clip(0, 1).astype(np.float32)
        mixed = mixtures[row].astype(np.float32) @ basis
        values = _interpolate(mixed.reshape(len(mixed), -1, 4), series, uvw * sign)
        values *= 1 - faded**2 * (3 - 2 * faded)
        values.imag *= sign
        for half, own in zip(halves[row], values, strict=True):
            spread = np.zeros(len(length), own.dtype)
            spread[chosen] = own
            _store(half, as_complex(half) + spread.reshape(len(half), -1))
    return largest


def _interpolate(tables: Array, series: Series, uvw: Array) -> Array:
    """(template, baseline) from (template, cell, 4) tables, where v is not negative."""
    line, per_cell = 2 * series.half + 1, len(series.taps)
    # Counted from half a cell before a baseline's first tap, so that truncation finds that tap.
    origin = np.array([[series.half], [series.below]], np.float32) - 0.5
    steps = ((uvw[:2] * series.cells_per_wavelength + origin) * per_cell).astype(np.intp)
    cell, fraction = np.divmod(steps, per_cell)
    taps = np.repeat(series.taps.T[:3, :, None], 4, axis=2)
    along_u, along_v = (taps.take(own, axis=1) for own in fraction)
    per_w = (len(series.coefficients) - 1) / (2 * series.largest_w)
    w_steps = ((uvw[2] + series.largest_w) * per_w + 0.5).astype(np.intp)
    factors = series.coefficients.take(w_steps, axis=0, mode="clip").view(np.complex64)
    first, values = cell[1] * line + cell[0], np.empty((len(tables), uvw.shape[1]), np.complex64)
    for table, own in zip(tables, values, strict=True):
        total = np.zeros((len(first), 4), np.float32)
        for j, i in np.ndindex(3, 3):
            tap = table[j * line + i :].take(first, axis=0, mode="clip")
            tap *= along_u[i]
            tap *= along_v[j]
            total += tap
        terms = total.view(np.complex64) * factors
        np.add(terms[:, 0], terms[:, 1], out=own)
    return values


def _row_of(scene: Scene, row: int) -> tuple[Array, Array, Array]:
    """(antenna, place): the data less the interferers, the model, and the weights."""
    data, model = as_complex(scene.data[row]), as_complex(scene.steady[row])
    if scene.foreign[row].any():
        data -= _outer(scene.foreign[row])
    if scene.flaring[row].any():
        model += float(scene.flare[row]) * _outer(scene.flaring[row])
    weight = scene.by_range[row].astype(scene.data.dtype).take(scene.range_of)
    weight *= _outer(scene.live[row, None].astype(weight.dtype))
    return data, model, weight if scene.weight is None else weight * scene.weight[row]


def _outer(vectors: Array) -> Array:
    """(antenna, place): Σ u uᴴ for (vector, antenna)."""
    partner = ring(vectors.shape[1]).partner
    return np.asarray(sum(one[:, None] * one.conj()[partner] for one in vectors))


def _store(planes: Array, values: Array) -> None:
    planes[:, 0], planes[:, 1] = values.real, values.imag


def _batches(rows: int, entries: int) -> list[slice]:
    """Enough rows at once to outweigh Python's own time, and few enough to stay in the cache."""
    count = max(_BATCH_ENTRIES // max(entries, 1), 1)
    return [slice(start, start + count) for start in range(0, rows, count)]


def _by_partner(values: Array) -> Array:
    """(..., antenna): sums of (..., antenna, place) values over the baselines that others keep."""
    *rows, antennas, places = values.shape
    # In lines that are one entry shorter, each antenna's values start one further on.
    span = -(-(antennas + places) // antennas) * antennas
    skewed = np.zeros((*rows, antennas, span + 1), values.dtype)
    skewed[..., 1 : places + 1] = values
    lines = skewed.reshape(*rows, -1)[..., :-antennas].reshape(*rows, -1, antennas)
    return np.asarray(np.ones(lines.shape[-2], values.dtype) @ lines)


def _by_antenna(values: Array) -> Array:
    """(antenna,): sums of real (antenna, place) values over all of its baselines."""
    return np.asarray(values.sum(axis=1) + _by_partner(values))
