"""Fixtures and settings shared by all tests."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Before NumPy loads: tests run side by side, and the solver does its own threading.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# A developer's own settings must not send a test to their center.
for variable in list(os.environ):
    if variable.startswith("PARACAL_") and not variable.startswith("PARACAL_TEST_"):
        del os.environ[variable]

settings.register_profile(
    "paracal",
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("paracal")

# CI sets this where the real data are, so that no test on them can drop out unnoticed.
NEEDS_REAL_DATA = bool(os.environ.get("PARACAL_TEST_NEEDS_REAL_DATA"))


def _fail_if_skipped(report):
    if NEEDS_REAL_DATA and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"Tests on real data must run here. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    return _fail_if_skipped(report) if "shared_data" in item.fixturenames else report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    """A module that is skipped whole may hold such tests."""
    return _fail_if_skipped((yield))


@pytest.fixture(scope="session")
def shared_data():
    """Real station data, which is kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real station data (../shared/data) is not beside this checkout")
    return folder
