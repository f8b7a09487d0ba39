"""Time whole processes, and measure their peak memory.

Linux counts a parent's memory in its child's peak. So a command is started from this module, run
as a small process of its own, and not from the benchmark, which holds large arrays.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from typing import NamedTuple


class Measured(NamedTuple):
    seconds: float
    peak_mb: float
    """Resident memory of the largest process."""
    status: int
    output: str
    errors: str


def measure(command, allowed=(0,), **environment):
    """Run a command once. The benchmark stops if it ends with a status that is not allowed."""
    command = [str(word) for word in command]
    launcher = [sys.executable, "-S", __file__, *command]
    report = subprocess.check_output(launcher, env=os.environ | environment)
    measured = Measured(*json.loads(report))
    if measured.status not in allowed:
        sys.exit(f"{' '.join(command)} ended with {measured.status}:\n{measured.errors[-2000:]}")
    return measured


def in_turn(runs, repeats, warm=False):
    """Call each of a dictionary of functions `repeats` times, taking turns so that a change in the
    machine's load falls on all alike. Each returns a dictionary; its floats come back as medians.

    With `warm`, each call follows one that does not count. That brings back into the page cache
    what the machine has dropped during the others' turns.
    """
    results = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            if warm:
                run()
            results[name].append(run())
    return {
        name: {
            key: statistics.median(one[key] for one in each) if isinstance(last, float) else last
            for key, last in each[-1].items()
        }
        for name, each in results.items()
    }


if __name__ == "__main__":
    start = time.perf_counter()
    done = subprocess.run(sys.argv[1:], capture_output=True, text=True, errors="replace")
    seconds = time.perf_counter() - start
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    print(json.dumps([seconds, peak_mb, done.returncode, done.stdout, done.stderr]))
