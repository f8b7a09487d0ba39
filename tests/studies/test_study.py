"""`paracal study`, `paracal demo` and `paracal bound --solution`, as a user runs them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from paracal._study.claims import convergence_claims
from paracal._study.convergence import Convergence, trace_convergence
from paracal._study.experiments import VARIANTS
from paracal._study.fit_afterwards import fit_polynomials
from paracal.simulation import simulate
from paracal.simulation.errors import align_phase


def paracal(*arguments, folder, status=0):
    command = [sys.executable, "-m", "paracal", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == status, done.stderr
    return done


def table_row(text, label):
    line = next(line for line in text.splitlines() if line.startswith(f"| {label} "))
    return [float(cell) for cell in line.split("|")[2:-1]]


def test_the_demo_prints_each_error_beside_its_bound(tmp_path):
    printed = paracal("demo", folder=tmp_path).stdout
    for label in ("shifts", "directional gains", "noise powers (relative)", "gains"):
        error, least, ratio = table_row(printed, label)
        assert ratio == pytest.approx(error / least, rel=0.02)
        assert ratio < 3
    assert 0.85 < ratio < 1.15
    assert "Verdict: good" in printed
    assert not list(tmp_path.iterdir())


def test_bound_shows_a_solutions_errors(tmp_path):
    paracal("simulate", "-o", "paper.h5", "--seed", "1", folder=tmp_path)
    paracal("calibrate", "paper.h5", "-o", "solution.h5", folder=tmp_path)
    shown = paracal("bound", "paper.h5", "--solution", "solution.h5", "--json", folder=tmp_path)
    figures = json.loads(shown.stdout)
    assert figures["error"]["gain"] == pytest.approx(figures["multi_wavelength"]["gain"], rel=0.2)
    refused = paracal("bound", "solution.h5", folder=tmp_path, status=2)
    assert "solution.h5: it holds no true parameters" in refused.stderr


def test_the_study_writes_its_tables_and_figures(tmp_path):
    printed = paracal("study", "--trials", "1", folder=tmp_path).stdout
    assert (tmp_path / "study/study.md").read_text(encoding="utf-8") == printed
    for name in ("convergence", "wavelength", "samples"):
        assert f"(study-{name}.png)" in printed
        assert imread(tmp_path / f"study/study-{name}.png").std() > 0.05
    by_wavelength = printed.partition("## Gain error against wavelength")[2]
    ideal = (13 / 3) ** 0.5  # Thirteen free gains against three coefficients.
    assert table_row(by_wavelength, "each subband alone")[1] == pytest.approx(ideal, rel=0.15)
    assert table_row(by_wavelength, "K = 3, ρ × 1")[1] == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(("decay", "held"), [(0.1, True), (0.99, False)])
def test_claims_follow_the_measurements(decay, held):
    curve = decay ** np.arange(20)
    each = dict.fromkeys(VARIANTS, curve)
    claims = list(convergence_claims(Convergence(each, each, each, each, {"parameters": curve})))
    assert [claim.held for claim in claims] == [held] * 6
    assert claims[-1].measured == ("4" if held else "not within the plot")


def test_fitting_afterwards_bridges_flags_and_free_phases():
    truth = simulate(exact=True).truth
    gain = truth.gain[0] * np.exp(1j * np.arange(13) ** 2)[:, None]
    gain[4, :10] = gain[7] = np.nan
    fitted = fit_polynomials(gain, truth.frequency_hz, 3)
    np.testing.assert_allclose(align_phase(fitted, truth.gain[0]), truth.gain[0], atol=2e-3)


def test_the_traced_source_step_settles():
    traces = trace_convergence(seed=0)
    assert len(traces.thresholding) >= 3
    assert all(len(curve) > 1 and curve[-1] < 1e-3 for curve in traces.thresholding.values())
