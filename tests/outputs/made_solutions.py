"""Solutions made by hand, so that outputs are tested apart from the solver."""

from dataclasses import fields, is_dataclass, replace

import numpy as np

from paracal_center.job.assembly import SolutionAssembler
from paracal_common.model.listing import Site, Station
from paracal_common.options import Options
from paracal_common.solution.slot_result import FittedSources, SkyImages, SlotResult, failed_slot

SUBBAND_HZ = 195_312.5
START_UNIX_S = 1_673_421_642.0


def lofar_station(n_antennas=48, **changes):
    position = np.random.default_rng(1).uniform(-30, 30, (n_antennas, 3)) * [1, 1, 0]
    station = Station(
        name="RS509",
        antenna_names=tuple(f"A{index}" for index in range(n_antennas)),
        antenna_enu_m=position,
        polarisations=("X", "Y"),
        site=Site(53.4, 6.8, 40.0),
        antenna_set="LBA_INNER",
        rcu_mode=3,
        rcu=np.arange(2 * n_antennas).reshape(-1, 2).T,
    )
    return replace(station, **changes)


def random_gains(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.7, 1.3, shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, shape))


def fitted_sources(listed=("Cas A", "Cyg A"), weak=1, seed=0):
    rng = np.random.default_rng(seed)
    count = len(listed) + weak
    return FittedSources(
        name=(*listed, *(f"weak {index + 1}" for index in range(weak))),
        listed=np.arange(count) < len(listed),
        direction_lm=rng.uniform(-0.6, 0.6, (count, 2)),
        shift_lm=rng.normal(0, 0.01, (count, 2)),
        shift_sigma=rng.uniform(0.001, 0.002, (count, 2)),
        directional_gain=rng.uniform(0.5, 1.5, count),
        directional_gain_sigma=rng.uniform(0.01, 0.02, count),
        spectral_slope=rng.normal(0, 0.1, count),
        significance=rng.uniform(6, 100, count),
    )


def slot_result(gain, seed=0, side=0, sources=None, **changes):
    """Wrap (subband, antenna) gains, NaN where flagged, in a result with every field filled."""
    rng = np.random.default_rng(seed)
    n_subbands, n_antennas = gain.shape
    flag = np.isnan(gain)
    sources = sources or fitted_sources(seed=seed)
    steps = np.arange(1.0, 4 + seed % 3)
    images = None
    if side:
        before, after = rng.normal(size=(2, side, side)).astype(np.float32)
        images = SkyImages(55e6, before, after, sources.direction_lm + sources.shift_lm)
    result = SlotResult(
        gain=gain,
        flag=flag,
        gain_sigma=0.01 * abs(gain),
        noise_power=100 * abs(gain) ** 2,
        noise_power_sigma=0.2 * abs(gain) ** 2,
        interpolated=np.arange(n_subbands) == 2,
        delay_s=rng.normal(0, 5e-9, n_antennas),
        delay_sigma_s=rng.uniform(1e-11, 2e-11, n_antennas),
        antenna_faults=tuple("dead" if dead else "" for dead in flag.all(axis=0)),
        subband_faults=tuple("interference" if row == 2 else "" for row in range(n_subbands)),
        reference_antenna=int(np.argmin(flag.all(axis=0))),
        reference_source=sources.name[0],
        sources=sources,
        gain_model="delay",
        terms=2,
        verdict="good",
        reasons=(),
        notes=("Chose the delay model.",),
        converged=True,
        rounds=20 + seed,
        invalid_entries=seed,
        explained_power=0.7,
        error_inflation=1.5,
        residuals={
            "primal": np.stack([steps**0, steps, 0 * steps, 0.1**steps], axis=1),
            "gain": np.stack([steps, 0 * steps, 0 * steps, 0.3**steps], axis=1),
        },
        images=images,
    )
    return replace(result, **changes)


def assemble(results, station=None, frequency_hz=None, time_unix_s=None, **job):
    """Join `results[time][pol]`; text in place of a result is why that slot failed."""
    solved = [result for row in results for result in row if not isinstance(result, str)]
    station = station or lofar_station(solved[0].gain.shape[1])
    if frequency_hz is None:
        frequency_hz = SUBBAND_HZ * (200 + np.arange(len(solved[0].gain)))
    if time_unix_s is None:
        time_unix_s = START_UNIX_S + 10 * np.arange(len(results))[:, None] + 0 * frequency_hz
    assembler = SolutionAssembler(station, frequency_hz, 50e6, time_unix_s)
    for time, row in reversed(list(enumerate(results))):
        for pol, result in enumerate(row):
            if isinstance(result, str):
                result = failed_slot(len(frequency_hz), len(station.antenna_names), result)
            assembler.add(time, pol, result)
    figures = {"solve_seconds": 1.5, "data_bytes": 2**40, "wire_bytes": 1234}
    return assembler.finish(**{"options": Options(), "inputs": ["a_xst.dat"], **figures, **job})


def solution_of(gain, **settings):
    """Return a good solution with these (time, pol, subband, antenna) gains."""
    return assemble([[slot_result(pol) for pol in time] for time in gain], **settings)


def with_combined(solution, gain, **changes):
    """Add these (pol, subband, antenna) gains as the combined ones."""
    blank = replace(solution, extras={"combined/gain": gain}).combined
    filled = {
        "flag": np.isnan(gain),
        "gain_sigma": 0.005 * abs(gain),
        "reference_antenna": np.zeros(len(gain), int),
        "used": np.ones(solution.gain.shape[:2], bool),
    }
    combined = replace(blank, **filled | changes)
    return replace(solution, extras=solution.extras | combined.as_extras())


def assert_same(first, second, where="solution"):
    if is_dataclass(first):
        for field in fields(first):
            name = field.name
            assert_same(getattr(first, name), getattr(second, name), f"{where}.{name}")
    elif isinstance(first, dict):
        assert first.keys() == second.keys(), where
        for key in first:
            assert_same(first[key], second[key], f"{where}[{key}]")
    elif isinstance(first, np.ndarray) and first.dtype == object:
        assert first.shape == second.shape, where
        for at in np.ndindex(first.shape):
            assert_same(first[at], second[at], f"{where}{at}")
    elif isinstance(first, np.ndarray | float):
        np.testing.assert_allclose(first, second, rtol=1e-13, err_msg=where, strict=True)
    else:
        assert first == second, where


def varied_slots():
    """Calibrators rise and set, weak sources come and go, and one slot fails."""
    gain = random_gains((5, 4, 3))
    gain[1, :, 0] = np.nan
    skies = [(["Cas A", "Sun"], 0), (["Cas A", "Cyg Å", "Sun"], 2), (["Cyg Å", "Sun"], 1)]
    first, second, third = (fitted_sources(*sky, seed) for seed, sky in enumerate(skies))
    poor = {"verdict": "poor", "reasons": ("Cas A is not seen.", "<b>Two</b>\nlines.")}
    return [
        [slot_result(gain[0], 0, 4, first), slot_result(gain[1], 1, 0, first, **poor)],
        [slot_result(gain[2], 2, 0, second), "The agent was lost."],
        [slot_result(gain[3], 3, 6, third), slot_result(gain[4], 4, 0, second, residuals={})],
    ]


def varied_solution():
    return assemble(
        varied_slots(),
        station=lofar_station(3, clock_mhz=200, flagged=np.array([True, False, False])),
        reasons=["Agent b was down."],
        warnings=["A file was given twice."],
    )
