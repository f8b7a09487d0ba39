"""Many small jobs from several clients, while agents are killed and restarted in turn.

    python tests/services/soak.py [JOBS]

Everything runs on loopback. Exits 1 if a job is lost, an answer is wrong, or memory grows.
"""

import itertools
import json
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from rig import Rig, small, write_part

import paracal

CLIENTS = 8
SECONDS_BETWEEN_KILLS = 3
MOST_SECONDS = 1800
MOST_GROWTH = 1.1
"""Of resident memory, from the first quarter's end to the last job's."""


def soak(rig, n_jobs):
    # Different data for neighbouring jobs, so that a mix-up would show.
    observations = [small(seed=seed, n_slots=2).observation for seed in range(5)]
    answers = [paracal.calibrate(observation).gain for observation in observations]
    for index, observation in enumerate(observations):
        data = write_part(rig.folder / "data" / f"{index}.h5", observation)
    metrics = ("--metrics-listen", "127.0.0.1:0")
    # One agent is spared, so that its memory can be followed through the whole run.
    spared, *victims = (rig.agent(data, *metrics) for _ in range(3))
    center = rig.center([spared, *victims], *metrics)
    clients = [rig.client(center) for _ in range(CLIENTS)]
    done, started = threading.Event(), time.monotonic()
    errors, memory, failovers = [], [], []

    def kill_in_turn():
        for kills, victim in enumerate(itertools.cycle(victims)):
            if done.wait(SECONDS_BETWEEN_KILLS):
                return kills
            if time.monotonic() - started > MOST_SECONDS:
                center.kill()
                return kills
            victim.kill()
            victim.start().ready()

    def operate(first):
        client = clients[first]
        for number in range(first, n_jobs, CLIENTS):
            which = number % len(answers)
            job = client.wait(client.submit(f"{which}.h5").job_id)
            if job.state == "succeeded" and job.result.verdict == "good":
                errors.append(np.abs(client.solution(job.job_id).gain - answers[which]).max())
            else:
                print(job, file=sys.stderr)
            failovers.append(any("dealt again" in warning for warning in job.warnings))
            memory.append([s.metrics()["process_resident_memory_bytes"] for s in (center, spared)])

    with ThreadPoolExecutor(CLIENTS + 1) as pool:
        killer = pool.submit(kill_in_turn)
        try:
            list(pool.map(operate, range(CLIENTS)))
        finally:
            done.set()
    quarters = np.array([memory[n_jobs * n // 4 - 1] for n in range(1, 5)]).T / 1e6
    return {
        "jobs": n_jobs,
        "good": len(errors),
        "largest_gain_error": float(np.max(errors)),
        "kills": killer.result(),
        "jobs_that_lost_an_agent": sum(failovers),
        "center_mb_by_quarter": quarters[0].round().tolist(),
        "agent_mb_by_quarter": quarters[1].round().tolist(),
        "solves_left_open": int(spared.metrics()["paracal_open_solves"]),
        "seconds": round(time.monotonic() - started),
    }


def is_sound(report):
    return (
        report["good"] == report["jobs"]
        and report["largest_gain_error"] < 1e-5
        and report["solves_left_open"] == 0
    )


def is_flat(report):
    curves = (report["center_mb_by_quarter"], report["agent_mb_by_quarter"])
    return all(curve[-1] <= MOST_GROWTH * curve[0] for curve in curves)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        report = soak(rig, int(sys.argv[1]) if sys.argv[1:] else 200)
    print(json.dumps(report, indent=1))
    sys.exit(0 if is_sound(report) and is_flat(report) else 1)
