"""A combined job gives the in-process answer, whatever is lost while weak slots are revisited."""

import threading
from dataclasses import replace

import numpy as np
from relays import CallRelay, attempt_of
from rig import PATIENCE, write_part
from solver.toy_station import make_toy

import paracal

OPTIONS = {"combine": True, "max_iterations": 10, "weak_sources": False}


def test_weak_slots_survive_the_loss_of_an_agent_and_of_the_center(rig):
    toy = make_toy(antennas=24, subbands=4, terms=1, max_shift=0, n_samples=4096, sky=0.1)
    slots = [replace(toy, power=toy.power * share).covariances() for share in (1, 0.04, 0.04)]
    observation = toy.observation(np.array(slots))
    expected = paracal.calibrate(observation, **OPTIONS)
    assert expected.slots.verdict.ravel().tolist() == ["good", "poor", "poor"]
    assert expected.combined.used.all()

    attempts, reached, opened = {}, threading.Event(), threading.Event()

    def hold_the_last_revisit(method, request):
        if method == "StartGains":
            _, slot, _, attempt = attempt_of(request)
            attempts.setdefault(slot, set()).add(attempt)
            if len(attempts.get("2", ())) == 2 and not reached.is_set():
                reached.set()
                opened.wait(PATIENCE)

    folder = write_part(rig.folder / "data" / "obs.h5", observation)
    survivor, victim = rig.agent(folder), rig.agent(folder)
    relay = rig.keep(CallRelay(survivor.ready().address, hold_the_last_revisit))
    center = rig.center([relay, victim])
    client = rig.client(center)
    job = client.submit("obs.h5", **OPTIONS)
    assert reached.wait(PATIENCE)
    victim.kill()
    center.kill()
    opened.set()
    center.start().ready()
    assert client.wait(job.job_id).state == "succeeded"
    combined = client.solution(job.job_id).combined
    # Slot 1's revisit was kept, and slot 2's was done again.
    assert [len(attempts[slot]) for slot in "012"] == [1, 2, 3]
    np.testing.assert_allclose(combined.gain, expected.combined.gain, rtol=1e-4)
    np.testing.assert_allclose(combined.gain_sigma, expected.combined.gain_sigma, rtol=1e-3)
