"""What is deselected or missing counts for nothing, and costs nothing else."""

from dataclasses import replace

import numpy as np
from solver.toy_station import make_toy, rms

import paracal
from paracal._options import make_options
from paracal_center.fit.band import make_band
from paracal_center.fit.gain_step import GainStep
from paracal_center.planning.plan import make_plan
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.options import Options


def test_deselected_antennas_are_as_if_the_file_lacked_them():
    toy = make_toy(antennas=40, subbands=24, terms=3)
    whole = toy.covariances()
    fewer = replace(toy, enu=toy.enu[:14]).observation(whole[:, :14, :14].copy())
    options = {"select_subbands": "19-23", "gain_model": "polynomial", "terms": 3}
    selected = paracal.calibrate(toy.observation(whole), select_antennas="0-13", **options)
    expected = paracal.calibrate(fewer, **options)
    assert expected.flag[0, 0, 0].all(), "the foot of the band is too far to extrapolate to"
    np.testing.assert_allclose(selected.gain[..., :14], expected.gain, atol=1e-6)
    np.testing.assert_allclose(selected.gain_sigma[..., :14], expected.gain_sigma, rtol=1e-3)


def test_deselected_subbands_do_not_lower_the_cap_on_weak_sources():
    def cap(subbands, **chosen):
        options, toy = Options(**chosen), make_toy(antennas=8, subbands=subbands)
        listing = MemoryReader("toy", toy.observation(), options).listing
        problem = make_plan([listing], options).problem(0, 0)
        return make_band(problem, options, np.arange(8), np.zeros(8)).max_weak_sources

    assert cap(64, select_subbands="0-7") == cap(8) > cap(64)


def test_free_gains_keep_a_subband_in_which_the_reference_has_a_gap():
    toy = make_toy(antennas=12, subbands=12, sky=0.5)
    covariance = toy.covariances()
    for gap in range(12):
        covariance[gap, gap] = covariance[gap, :, gap] = np.nan
    solution = paracal.calibrate(toy.observation(covariance), gain_model="per-subband")
    assert np.array_equal(solution.flag[0, 0], np.eye(12, dtype=bool))
    assert rms(toy.error(solution)) < 0.03


def test_missing_entries_widen_the_sources_error_bars():
    toy = make_toy()
    covariance = toy.covariances()
    whole = paracal.calibrate(toy.observation(covariance.copy())).sources
    missing = np.triu(toy.rng.random((32, 32)) < 0.3, 1)
    covariance[:, missing | missing.T] = np.nan
    holed = paracal.calibrate(toy.observation(covariance)).sources
    widening = holed.shift_sigma[0, 0, 1:3] / whole.shift_sigma[0, 0, 1:3]
    np.testing.assert_allclose(widening, 0.7**-0.5, rtol=0.1)


def test_a_fit_that_runs_away_says_that_it_diverged(monkeypatch):
    """In the last fit, each step loses a part of the gains' phases."""
    agree = GainStep._agree

    def astray(self, estimate, *given):
        new, squared = agree(self, estimate, *given)
        if self._session.progress.stage == "last fit":
            old = estimate.consensus.coefficients
            new = replace(new, coefficients=old * np.exp(0.01j * np.arange(32)))
        return new, squared

    monkeypatch.setattr(GainStep, "_agree", astray)
    solution = paracal.calibrate(make_toy().observation(), weak_sources=False, max_iterations=5)
    assert "The fit diverged" in " ".join(solution.reasons)
    assert "--max-iterations" not in " ".join(solution.reasons)


def test_gaussians_are_judged_by_the_baselines_that_are_selected(tmp_path):
    toy = make_toy(antennas=9, subbands=1)
    toy.enu[8] = 5e3, 0, 0
    (sky := tmp_path / "wide.sky").write_text(
        "format = Name, Type, Ra, Dec, I, MajorAxis, MinorAxis, Orientation\n"
        "lobe, GAUSSIAN, 0deg, 89deg, 100, 7200, 3600, 0\npoint, POINT, 90deg, 60deg, 1\n"
    )

    def sky_of(antennas, **chosen):
        observation = paracal.Observation(
            np.eye(antennas, dtype=complex)[None, None, None],
            toy.frequency_hz,
            toy.enu[:antennas],
            toy.n_samples,
            time_unix_s=np.array([[1.7e9]]),
            site=paracal.Site(52.9, 6.87, 0),
        )
        options = make_options(Options, {"sky": sky, **chosen})
        return make_plan([MemoryReader("toy", observation, options).listing], options).sky(0)

    selected, fewer = sky_of(9, select_antennas="0-7"), sky_of(8)
    assert "lobe" in selected.names and "lobe" not in sky_of(9).names
    np.testing.assert_allclose(selected.direction_lm, fewer.direction_lm)
    np.testing.assert_allclose(selected.power, fewer.power)
