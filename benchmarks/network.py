"""Agents as processes: traffic, speed-up, and the cost of a round."""

from functools import partial

from bench import SKA_FLAGS, difference
from comparison import night_sweep
from processes import in_turn

from paracal._tables import markdown_table

_STATIONS = 512
_LATENCIES_MS = (1, 20)


def agents(bench):
    """Agent processes, on the SKA-Low night"""
    sweep, flags = night_sweep(bench)
    run = partial(bench.paracal, *sweep.paths, *flags)
    runs = {n: partial(run, "--agents", n, "--threads", 1) for n in (1, 2)}
    results = in_turn(runs, bench.repeats) | {4: run("--agents", 4, "--threads", 1)}
    in_process = run()["gain"]
    rows = [
        [
            n,
            one["solve_seconds"],
            results[1]["solve_seconds"] / one["solve_seconds"],
            one["rounds"],
            one["wire_bytes"] / 1e6,
            100 * one["wire_bytes"] / one["data_bytes"],
            difference(in_process, one["gain"]),
        ]
        for n, one in results.items()
    ]
    header = ["agents, one thread each", "solve (s)", "speed-up", "rounds", "traffic (MB)"]
    yield markdown_table([*header, "% of the data", "largest gain difference"], rows)


def traffic(bench):
    """Traffic on listed skies"""
    cases = [("paper", 3, ()), ("paper", 13, ()), ("ska-low", 4, SKA_FLAGS)]
    rows = []
    for preset, count, flags in cases:
        one = bench.paracal(bench.observation(preset), *flags, "--agents", count, "--threads", 1)
        sent, data = one["wire_bytes"], one["data_bytes"]
        rows.append([preset, count, one["rounds"], sent / 1e6, 100 * sent / data])
    yield markdown_table(["preset", "agents", "rounds", "traffic (MB)", "% of the data"], rows)


def rounds(bench):
    """The cost of a round"""
    costs = {n: _round_cost(bench, n) for n in (6, 48, 384)}
    rows = [[n, size / 1e3, 1e3 * seconds] for n, (size, seconds) in costs.items()]
    yield markdown_table(["subbands, on 4 agents", "kB a round", "ms a round"], rows)

    run = partial(bench.paracal, bench.observation("ska-low"), *SKA_FLAGS, keep_gain=False)
    runs = {n: partial(run, "--agents", n, "--threads", 1) for n in (1, 4)}
    one, four = in_turn(runs, bench.repeats).values()
    estimates = [
        [f"{_STATIONS} stations, once: core-seconds", _STATIONS * one["solve_seconds"]],
        [f"{_STATIONS} stations on 4 agents: traffic (MB)", _STATIONS * four["wire_bytes"] / 1e6],
    ]
    for latency_ms in _LATENCIES_MS:
        waiting = four["rounds"] * latency_ms / 1e3
        estimates.append([f"{latency_ms} ms round trips: seconds added to a station", waiting])
    yield markdown_table(["estimate, not measured", ""], estimates)


def _round_cost(bench, n_subbands):
    """Bytes and seconds of a round, from two solves that differ only in their tolerance."""
    sizes = {} if n_subbands == 384 else {"n_subbands": n_subbands}
    flags = [*SKA_FLAGS, "--agents", 4, "--threads", 1, "--no-weak-sources"]
    flags += ["--gain-model", "polynomial", "--terms", 3]
    flags += ["--rho-scale", 5]  # Slows the convergence, so that there are more rounds to time.
    run = partial(bench.paracal, bench.observation("ska-low", **sizes), *flags, keep_gain=False)
    runs = {tolerance: partial(run, "--tolerance", tolerance) for tolerance in (0.1, 1e-6)}
    short, long = in_turn(runs, bench.repeats).values()
    extra = long["rounds"] - short["rounds"]
    return [(long[key] - short[key]) / extra for key in ("wire_bytes", "solve_seconds")]
