"""Measure the figures of docs/performance.md, and print them as Markdown."""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

import comparison
import network
import scaling
import stages
from bench import CORES, Bench
from threadpoolctl import threadpool_limits
from without_compiler import without_compiler

PARTS = {
    "ska-low": comparison.ska_low,
    "stages": stages.stages,
    "night": comparison.night,
    "lofar": comparison.lofar,
    "shared-set": comparison.shared_set,
    "paper": comparison.paper,
    "scaling": scaling.scaling,
    "memory-limit": scaling.memory_limit,
    "without-compiler": without_compiler,
    "agents": network.agents,
    "traffic": network.traffic,
    "rounds": network.rounds,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--work", type=Path, required=True, help="keeps the inputs, about 7 GB")
    parser.add_argument(
        "--peers", type=Path, help="bin folder of an environment with dp3 and python-casacore"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if arguments.peers and not (arguments.peers / "DP3.py").exists():
        parser.error(f"{arguments.peers} holds no DP3.py")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")

    arguments.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.work, arguments.peers, arguments.repeats)
    print(
        f"{CORES} cores of {_processor()}; Python {platform.python_version()}, "
        f"NumPy {version('numpy')}; medians of {bench.repeats}."
    )
    if not bench.peers:
        print("DP3 is left out: give --peers.")
    with threadpool_limits(1):
        for name in arguments.parts or PARTS:
            print(f"\n## {PARTS[name].__doc__}", flush=True)
            for block in PARTS[name](bench):
                print(f"\n{block}", flush=True)


def _processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


if __name__ == "__main__":
    main()
