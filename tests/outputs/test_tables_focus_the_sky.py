"""From data to an exported table, applied to the data by NumPy alone."""

import h5py
import numpy as np
import pytest

import paracal

LIGHT_M_S = 299_792_458.0
SUBBAND_HZ = 195_312.5
SUBBANDS = np.arange(250, 256)


def read_table(path, n_rcus):
    body = path.read_bytes().split(b"HeaderStop\n", 1)[1]
    return np.frombuffer(body, "<c16", 512 * n_rcus).reshape(512, n_rcus)


def exported(solution, folder, n_rcus):
    with pytest.warns(paracal.ExportWarning):
        paracal.export_caltable(solution, folder / "table.dat")
    return read_table(folder / "table.dat", n_rcus)


def sky_image(covariance, correction, position_m, subband):
    """Image on baselines over four wavelengths. A lone point source would peak at 1."""
    calibrated = correction[:, None] * covariance * correction.conj()
    position = position_m[:, :2] * subband * SUBBAND_HZ / LIGHT_M_S
    calibrated *= np.linalg.norm(position[:, None] - position, axis=-1) > 4
    grid = np.mgrid[-1:1:101j, -1:1:101j].reshape(2, -1)
    steering = np.exp(2j * np.pi * position @ grid[:, np.hypot(*grid) < 1])
    return np.sum(steering.conj() * (calibrated @ steering), axis=0).real / abs(calibrated).sum()


def two_sources():
    """Return an observation of two slots, its (subband, antenna, antenna) sky, and its gains."""
    rng = np.random.default_rng(0)
    direction_lm = np.array([[0.2, -0.3], [-0.5, 0.4]])
    position_m = rng.uniform(-30, 30, (48, 3)) * [1, 1, 0]
    turns = SUBBANDS[:, None, None] * SUBBAND_HZ / LIGHT_M_S * (position_m[:, :2] @ direction_lm.T)
    steering = np.exp(2j * np.pi * turns)
    sky = steering * [1, 0.5] @ steering.conj().mT
    gain = rng.uniform(0.7, 1.3, (2, 1, 48)) * np.exp(2j * np.pi * rng.random((2, 1, 48)))
    covariance = gain[..., None] * (sky + 20 * np.eye(48)) * gain[..., None, :].conj()
    observation = paracal.Observation(
        covariance=np.array([covariance, 9 * covariance]),
        frequency_hz=SUBBANDS * SUBBAND_HZ,
        antenna_enu_m=position_m,
        n_samples=2**18,
        sky=paracal.ListedSky(("A", "B"), direction_lm, np.tile([1, 0.5], (6, 1))),
    )
    return observation, sky, gain


def test_a_table_from_two_simulated_slots_restores_the_sky(tmp_path):
    observation, sky, gain = two_sources()
    covariance = observation.covariance[0]
    solution = paracal.calibrate(observation, directional_exponent=0)
    table = exported(solution, tmp_path, 96)[SUBBANDS]
    correction = np.array([table[:, 0::2], table[:, 1::2]])
    calibrated = correction[..., None] * covariance * correction[..., None, :].conj()
    cross = ~np.eye(48, dtype=bool)
    scale = np.median(abs(gain), axis=-1, keepdims=True) ** 2
    np.testing.assert_allclose(calibrated[..., cross], scale * sky[:, cross], atol=0.005)


def test_faulty_antennas_are_flagged_in_every_export_and_a_weak_one_is_not(tmp_path):
    observation, _, _ = two_sources()
    zero, loud, skyless, weak = 0, 5, 9, 12
    covariance = observation.covariance
    power = covariance[..., skyless, skyless].copy()
    for antenna, factor in {zero: 0, loud: 0, skyless: 0, weak: 0.5}.items():
        covariance[..., antenna, :] *= factor
        covariance[..., antenna] *= factor
    covariance[..., loud, loud], covariance[..., skyless, skyless] = 1e6 * power, power
    solution = paracal.calibrate(observation, directional_exponent=0)
    faulty = np.isin(np.arange(48), [zero, loud, skyless])
    assert ((exported(solution, tmp_path, 96)[SUBBANDS] == 1) == faulty.repeat(2)).all()
    with pytest.warns(paracal.ExportWarning, match="no times"):
        paracal.export_h5parm(solution, tmp_path / "g.h5")
    with h5py.File(tmp_path / "g.h5") as file:
        assert (file["sol000/phase000/weight"][()] == ~faulty[:, None]).all()


@pytest.mark.parametrize(
    ("folder", "name", "options"),
    [
        ("lofar-lv614", "20230111_072042_xst.dat", {"station": "LV614", "subband": 284}),
        (
            "lofar-rs509",
            "20170621_072634_sb350_xst.dat",
            {"station": "RS509", "subband": 350, "antenna_set": "LBA_SPARSE_EVEN"},
        ),
    ],
)
def test_a_real_table_focuses_the_sky_as_the_observatorys_does(
    tmp_path, shared_data, folder, name, options
):
    path, subband = shared_data / folder / name, options["subband"]
    solution = paracal.calibrate(path, **options)
    position_m = solution.station.antenna_enu_m
    n_rcus = 2 * len(position_m)
    covariance = np.fromfile(path, "<c16", n_rcus**2).reshape(n_rcus, n_rcus)
    ours = exported(solution, tmp_path, n_rcus)[subband]
    theirs = read_table(next(path.parent.glob("CalTable*")), n_rcus)[subband]
    antenna = np.arange(len(position_m))
    # In this sparse set every other antenna is an outer one, whose X is on the odd RCU.
    exchanged = antenna % 2 * ("antenna_set" in options)
    for pol in (0, 1):
        rcu = 2 * antenna + (pol ^ exchanged)
        raw, focused, expected = (
            sky_image(covariance[np.ix_(rcu, rcu)], correction[rcu], position_m, subband)
            for correction in (np.ones(n_rcus), ours, theirs)
        )
        assert focused.max() > 1.2 * raw.max()
        assert focused.max() > 0.98 * expected.max()
        # Not nearer 1, because RS509's own table has one antenna's sign reversed.
        assert np.corrcoef(focused, expected)[0, 1] > 0.9
