"""Small inputs of every format, written here from the formats' descriptions."""

import h5py
import numpy as np

from paracal_center.planning.plan import make_plan
from paracal_common.inputs.opening import open_input
from paracal_common.model.listing import ListedSky, Site
from paracal_common.model.observation import Observation
from paracal_common.read_options import ReadOptions

EXLOO = Site(52.915, 6.870, 50.0)
STAMP = "20230111_072042"
STAMP_UNIX_S = 1673421642.0


def hermitian(*shape, seed=0):
    """Noise covariances whose last two axes have the size `shape[-1]`."""
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(*shape, shape[-1])) + 1j * rng.normal(size=(*shape, shape[-1]))
    return half + half.conj().swapaxes(-1, -2) + 100 * np.eye(shape[-1])


def observation(frequency_hz=(40e6, 30e6, 50e6), times=2, seed=0, **changes):
    frequency = np.array(frequency_hz)
    fields = {
        "covariance": hermitian(times, 2, len(frequency), 6, seed=seed),
        "frequency_hz": frequency,
        "antenna_enu_m": np.random.default_rng(1).uniform(-20, 20, (6, 3)) * [1, 1, 0],
        "n_samples": 1000.0,
        "sky": ListedSky(("a", "b"), np.eye(2) / 2, np.outer(frequency / 1e6, [2, 1])),
    }
    return Observation(**fields | changes)


def write_by_hand(path, source, file_settings=None, **storage):
    """An observation file as an outside script writes it."""
    with h5py.File(path, "w", **file_settings or {}) as file:
        file.attrs.update(paracal_format=np.bytes_("observation"), format_version=1, n_samples=1000)
        file.create_dataset("covariance", data=source.covariance, **storage)
        file["frequency_hz"] = source.frequency_hz
        file["antenna_enu_m"] = source.antenna_enu_m
        file["sky/name"] = [name.encode() for name in source.sky.name]
        file["sky/direction_lm"] = source.sky.direction_lm
        file["sky/power"] = source.sky.power
    return path


def write_xst(folder, matrices, name=f"{STAMP}_sb300_xst.dat"):
    np.asarray(matrices, "<c16").tofile(folder / name)
    return folder / name


def write_ska_low(path, covariance, stamps, channel=204):
    """`covariance` is (time, pol, antenna, antenna)."""
    pairs = [(i, j) for i in range(covariance.shape[-1]) for j in range(i, covariance.shape[-1])]
    data = [[[[x[pair], 7, 7, y[pair]] for pair in pairs]] for x, y in covariance]
    with h5py.File(path, "w") as file:
        file.create_dataset("correlation_matrix/data", data=np.array(data, "c8"), chunks=True)
        file["sample_timestamps/data"] = np.array(stamps, float)[:, None]
        file.create_dataset("root", (1,), "f2").attrs.update(channel_id=channel, tsamp=2.0)
    return path


def reader(path, root=None, **options):
    return open_input(path, path.name, ReadOptions(**options), root)


def plan_of(paths, **options):
    """The readers by name, and their plan."""
    readers = [reader(path, **options) for path in paths]
    plan = make_plan([r.listing for r in readers], ReadOptions(**options))
    return {r.listing.name: r for r in readers}, plan


def covariances(readers, problem):
    """(subband, antenna, antenna) for the subbands that have a record."""
    return np.concatenate(
        [
            readers[r.file]
            .read(r.time, (problem.polarisation, problem.polarisation), np.array([r.subband]))
            .matrix
            for r in filter(None, problem.records)
        ]
    )
