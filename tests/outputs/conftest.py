import os
import subprocess
import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def peer(tmp_path):
    folder = os.environ.get("PARACAL_TEST_PEERS")
    if not folder:
        pytest.skip("PARACAL_TEST_PEERS does not name a bin folder with DP3, losoto and casacore")

    def run(program, *arguments):
        done = subprocess.run(
            [Path(folder, program), *arguments],
            cwd=tmp_path,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def apply_in_dp3(peer):
    def apply(measurement_set, h5parm):
        """Writes `out.ms` in the test's folder."""
        peer(
            "DP3.py",
            f"msin={measurement_set}",
            "msout=out.ms",
            "msout.uvwcompression=false",
            "msout.antennacompression=false",
            "steps=[applycal]",
            f"applycal.parmdb={h5parm}",
            "applycal.steps=[amplitude,phase]",
            "applycal.amplitude.correction=amplitude000",
            "applycal.phase.correction=phase000",
        )

    return apply


@pytest.fixture(scope="session")
def real_sets(shared_data, tmp_path_factory):
    """The Measurement Sets of OVRO-LWA and the MWA, unpacked."""
    found = {}
    for name in ("ovro-lwa", "mwa"):
        folder = tmp_path_factory.mktemp(name)
        with tarfile.open(next((shared_data / name).glob("*.tar.gz"))) as archive:
            archive.extractall(folder, filter="data")
        found[name] = next(folder.glob("*.ms"))
    return found
