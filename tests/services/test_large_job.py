"""Memory does not grow with the slots. `large_job.py` is the same at full size."""

import sys

import pytest
from large_job import calibrate_peak, write_wide

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's memory figures")


@pytest.mark.parametrize("mode", ["in process", "center"])
def test_more_slots_take_no_more_memory(rig, mode):
    data, output = rig.folder / "data", rig.folder / "s.h5"
    for n_slots in (2, 10):
        write_wide(data / f"{n_slots}.h5", n_slots, n_subbands=8000)
    center = rig.center([rig.agent(data)]) if mode == "center" else None
    sizes = []
    for name in ("2.h5", "10.h5"):
        where = [name, "--center", center.address] if center else [data / name]
        command = calibrate_peak(*where, "-o", output)
        sizes.append((output.stat().st_size, command, center.peak_bytes() if center else 0))
    solution, command, center = (many - few for few, many in zip(*sizes, strict=True))
    assert solution > 100e6
    # The first slots also bring images, and fill caches whose size is fixed.
    assert max(command, center) < solution / 2
