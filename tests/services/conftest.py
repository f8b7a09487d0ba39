import subprocess
import sys
from typing import NamedTuple

import pytest

pytest.register_assert_rewrite("rig")

from rig import Rig, small, write_part  # noqa: E402

import paracal  # noqa: E402


class Sample(NamedTuple):
    observation: object
    folder: object
    """Holds the observation as `obs.h5`."""
    answer: object
    """The undisturbed solution, from this process."""


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """Two time slots of two polarisations: four solves."""
    observation = small(n_slots=2, n_polarisations=2).observation
    folder = write_part(tmp_path_factory.mktemp("sample") / "obs.h5", observation)
    return Sample(observation, folder, paracal.calibrate(observation))


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture(scope="module")
def module_rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture
def small_disk(tmp_path):
    """A 16 MB file system of its own."""
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a tmpfs cannot be mounted here (it takes root on Linux)")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)
