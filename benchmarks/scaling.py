"""How time and memory grow with the data, and what a memory limit costs."""

from functools import partial

from bench import SKA_FLAGS, difference
from processes import in_turn

from paracal._tables import markdown_table

_GROWTHS = {
    "subbands: 38, 380": ({"n_subbands": 38}, {"n_subbands": 380}),
    "time slots: 2, 20, of 38 subbands": (
        {"n_subbands": 38, "n_slots": 2},
        {"n_subbands": 38, "n_slots": 20},
    ),
    "antennas: 64, 256": ({"n_antennas": 64}, {}),
}


def scaling(bench):
    """Scaling"""
    rows = []
    for name, sizes in _GROWTHS.items():
        paths = [bench.observation("ska-low", **size) for size in sizes]
        runs = {path: partial(bench.paracal, path, *SKA_FLAGS, keep_gain=False) for path in paths}
        small, large = in_turn(runs, bench.repeats).values()
        rows.append(
            [
                name,
                f"{small['solve_seconds']:.2f}, {large['solve_seconds']:.2f}",
                large["solve_seconds"] / small["solve_seconds"],
                large["seconds"] / small["seconds"],
                f"{small['peak_mb']:.0f}, {large['peak_mb']:.0f}",
                f"{small['solution_mb']:.1f}, {large['solution_mb']:.1f}",
                f"{small['verdict']}, {large['verdict']}",
            ]
        )
    header = ["SKA-Low size, with", "solve (s)", "ratio", "whole-process ratio"]
    yield markdown_table([*header, "peak memory (MB)", "solution file (MB)", "verdicts"], rows)


def memory_limit(bench):
    """A memory limit"""
    run = partial(bench.paracal, bench.observation("ska-low"), *SKA_FLAGS)
    limited = {limit: partial(run, "--memory-limit", limit) for limit in ("200MB", "50MB")}
    results = in_turn({"none": run} | limited, bench.repeats)
    rows = [
        [name, one["seconds"], one["peak_mb"], difference(results["none"]["gain"], one["gain"])]
        for name, one in results.items()
    ]
    yield markdown_table(["limit", "time (s)", "peak memory (MB)", "largest gain difference"], rows)
