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


@pytest.fixture(scope="session")
def shared_data():
    """Real station data, which is kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real station data (../shared/data) is not beside this checkout")
    return folder
