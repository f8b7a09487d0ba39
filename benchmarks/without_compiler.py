"""What the compiled kernels save, against an installation that has only NumPy's."""

import os
import shutil
from functools import partial
from pathlib import Path

from bench import SKA_FLAGS, difference
from comparison import night_sweep
from processes import in_turn

import paracal_agent
from paracal._tables import markdown_table


def without_compiler(bench):
    """Without a compiler"""
    plain = bench.work.resolve() / "plain"
    shutil.rmtree(plain, ignore_errors=True)
    package = Path(paracal_agent.__file__).parent
    shutil.copytree(package, plain / package.name, ignore=shutil.ignore_patterns("*.so"))
    search_path = os.pathsep.join(filter(None, [str(plain), os.environ.get("PYTHONPATH")]))
    sweep, flags = night_sweep(bench)
    cases = {
        "SKA-Low, listed sky": (bench.observation("ska-low"), *SKA_FLAGS),
        "SKA-Low night": (*sweep.paths, *flags),
    }
    rows = []
    for name, arguments in cases.items():
        run = partial(bench.paracal, *arguments)
        runs = {"C": run, "NumPy": partial(run, PYTHONPATH=search_path)}
        built, numpy = in_turn(runs, bench.repeats).values()
        times = [numpy["seconds"], numpy["seconds"] / built["seconds"]]
        rows.append([name, *times, numpy["peak_mb"], difference(built["gain"], numpy["gain"])])
    header = ["", "time (s)", "time / compiled", "peak memory (MB)", "largest gain difference"]
    yield markdown_table(header, rows)
