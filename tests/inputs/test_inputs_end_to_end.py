"""Set-ups for which there is no real file, from bytes on disk to the gains put into them."""

import numpy as np
import pytest
from inputs.station_files import STAMP, hermitian, plan_of, write_xst

import paracal

SKY = """format = Name, Type, Patch, Ra, Dec, I
a, POINT, <Cäs>, 23:23:27.94, +58.48.42.4, 9000
b, POINT, 天鹅, 19:59:28.3, +40.44.02, 10000
"""


def record(folder, options, subband):
    """Write an XST file of the catalogue's two brightest sources; return it and its gains."""
    path = write_xst(folder, hermitian(96), f"{STAMP}_sb{subband}_xst.dat")
    _, plan = plan_of([path], **options)
    sky, rcu = plan.sky(0), plan.station.rcu
    lm = sky.direction_lm[0, :2]
    enu = np.c_[lm, np.sqrt(1 - (lm**2).sum(axis=1))]
    phase = 2 * np.pi * plan.frequency_hz[0] / 299_792_458 * plan.station.antenna_enu_m @ enu.T
    model = np.exp(1j * phase) @ np.exp(-1j * phase).T + 20 * np.eye(len(phase))
    gain = np.exp(1j * np.random.default_rng(0).normal(0, 0.5, rcu.shape))
    stored = 0.02 * (hermitian(96, seed=subband) - 100 * np.eye(96))
    for inputs, g in zip(rcu, gain, strict=True):
        stored[np.ix_(inputs, inputs)] += np.outer(g, g.conj()) * model
    return write_xst(folder, stored, path.name), gain


@pytest.mark.parametrize(
    "options",
    [
        {"station": "CS002", "antenna_set": "LBA_X"},
        {"station": "RS509", "rcu_mode": 5, "hba_elements": np.arange(48) * 7 % 16},
    ],
    ids=["one polarisation", "HBA elements"],
)
def test_gains_come_back_whatever_the_order_of_the_files(tmp_path, options):
    (low, gain), (high, _) = record(tmp_path, options, 250), record(tmp_path, options, 300)
    (tmp_path / "sky.txt").write_text(SKY, encoding="utf-16")
    options = options | {"sky": tmp_path / "sky.txt", "gain_model": "per-subband"}
    solution = paracal.calibrate([low, high], **options)
    ratio = solution.gain[0] / gain[:, None]
    error = np.angle(ratio / ratio.mean(axis=-1, keepdims=True), deg=True)
    assert np.sqrt(np.mean(error**2)) < 1
    assert list(solution.sources.name[:2]) == ["<Cäs>", "天鹅"]
    again = paracal.calibrate([high, low, high], **options)
    np.testing.assert_allclose(again.gain, solution.gain, rtol=1e-6)
    assert any(high.name in text and "duplicate" in text for text in again.warnings)
