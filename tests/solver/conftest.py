"""Solutions that several modules judge."""

import pytest
from real_data import ie613


@pytest.fixture(scope="session")
def ie613_day(shared_data):
    return ie613(shared_data)
