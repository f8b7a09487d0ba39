"""How this folder's files were made: by release 0.1.0 (commit c11516f), once.

Run it with that release's five source folders and its `tests/services` on PYTHONPATH.
"""

import json
import tarfile
import tempfile
from dataclasses import asdict
from pathlib import Path

from relays import CallRelay, Gate
from rig import Rig, small, write_part
from surface import facts

import paracal

HERE = Path(__file__).parent


def main():
    (HERE / "surface.txt").write_text("".join(f"{fact}\n" for fact in sorted(facts())))
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        observation = small(n_slots=2, n_polarisations=2, precision="single").observation
        data = write_part(rig.folder / "data" / "obs.h5", observation)
        gate = rig.keep(Gate(7))
        relay = rig.keep(CallRelay(rig.agent(data).ready().address, gate))
        center = rig.center([relay], "--max-running", 1)
        client = rig.client(center)
        done = client.submit("obs.h5", request_id="succeeded")
        client.submit("absent.h5", request_id="failed")
        client.submit("obs.h5", request_id="running")
        client.submit("obs.h5", request_id="queued", select_times="1", terms=3)
        client.cancel(client.submit("obs.h5", request_id="cancelled").job_id)
        gate.wait()
        said = {
            "jobs": {job.request_id: asdict(job) for job in client.jobs()},
            "summary": client.solution(done.job_id).summary(),
        }
        center.kill()  # with two of the running job's four solves in the store
        (rig.folder / "said.json").write_text(json.dumps(said, default=str))
        with tarfile.open(HERE / "stored.tar.xz", "w:xz") as archive:
            for name in ("data", "state", "said.json"):
                archive.add(rig.folder / name, name)


if __name__ == "__main__":
    assert not hasattr(paracal.Client, "retry"), "this is not release 0.1.0"
    main()
