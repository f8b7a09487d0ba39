import pytest
from inputs import visibility_files as made


@pytest.fixture(scope="session")
def phased_data():
    """Copy it before changing it."""
    with made.offline():
        data = made.unphased()
        data.phase(ra=5.2, dec=0.7, cat_name="far from the zenith")
    return data


@pytest.fixture(scope="session")
def visibility_files(phased_data, tmp_path_factory):
    """By suffix. Copy one before changing it."""
    folder = tmp_path_factory.mktemp("visibilities")
    return {suffix: made.write(phased_data, folder / f"a.{suffix}") for suffix in made.SUFFIXES}
