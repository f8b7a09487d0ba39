"""Measure the figures of docs/accuracy.md on the paper's scenario, and print them as Markdown."""

import argparse
import os
from collections import Counter

from paracal._study.trials import MULTI_BOUND, Trial, over_bound, over_sigma, rmse, run_trials
from paracal._tables import PARAMETER_LABELS, markdown_table

EXPONENTS = (10, 14, 17, 20)
ORDERS = (2, 3, 4)
TOLD, DEFAULTS, ALONE = "true model given", "defaults", "per-subband"
METHODS = {
    TOLD: {"gain_model": "polynomial", "terms": 3},
    DEFAULTS: {},
    ALONE: {"gain_model": "per-subband"},
}
# A fifth of the beam, and many times the bound at every N used here.
WRONG_SHIFT = 0.01


def in_wrong_minimum(sky, method):
    errors = sky[method].rmse
    return not (
        errors["shift"] < WRONG_SHIFT and errors["gain"] < 2 * sky[MULTI_BOUND].rmse["gain"]
    )


def run(seeds):
    """Scores of every sky, for each (log₂ N, true terms)."""
    cases = {(exponent, 3): [TOLD, DEFAULTS] for exponent in EXPONENTS}
    cases[14, 3].append(ALONE)
    cases = {(17, terms): [DEFAULTS] for terms in ORDERS} | cases
    trials = [
        Trial(
            {"seed": seed, "n_samples": 2**exponent, "terms": terms},
            {name: METHODS[name] for name in names},
        )
        for (exponent, terms), names in cases.items()
        for seed in seeds
    ]
    scores = iter(run_trials(trials))
    return {case: [next(scores) for _ in seeds] for case in cases}


def report(results, seeds):
    runs = [(method, n, results[n, 3]) for method in (TOLD, DEFAULTS) for n in EXPONENTS]
    for title, measure in [("RMSE over the bound", over_bound), ("Error over sigma", over_sigma)]:
        yield f"## {title}"
        rows = [
            [method, f"2^{n}", *(measure(skies, method, kind) for kind in PARAMETER_LABELS)]
            for method, n, skies in runs
        ]
        yield markdown_table(["", "N", *PARAMETER_LABELS.values()], rows)

    def listed(faults):
        guilty = [str(seed) for seed, fault in zip(seeds, faults, strict=True) if fault]
        return f"{len(guilty)} (seed {', '.join(guilty[:5])})" if guilty else 0

    yield "## Failures"
    rows = [
        [
            method,
            f"2^{n}",
            listed(in_wrong_minimum(sky, method) for sky in skies),
            listed(not sky[method].good for sky in skies),
            listed(sky[method].flagged > 0 for sky in skies),
            sum(sky[method].weak_sources for sky in skies) / len(skies),
        ]
        for method, n, skies in runs
    ]
    faults = ["wrong minima", "poor verdicts", "runs with flags"]
    yield markdown_table(["", "N", *faults, "weak sources found, of 8"], rows)

    skies = results[14, 3]
    ratios = [rmse(skies, method) / rmse(skies, ALONE) for method in (TOLD, DEFAULTS)]
    yield (
        f"At N = 2^14 the gain RMSE is {ratios[0]:.3f} of `per-subband`'s with the true model "
        f"given, and {ratios[1]:.3f} with the defaults. Poor verdicts of `per-subband`: "
        f"{listed(not sky[ALONE].good for sky in skies)}."
    )

    yield "## Model choice at N = 2^17"
    rows = []
    for terms in ORDERS:
        chosen = Counter(sky[DEFAULTS].terms for sky in results[17, terms])
        counts = [chosen.pop(option, 0) for option in ORDERS]
        rows.append([terms, *counts, chosen.total(), over_bound(results[17, terms], DEFAULTS)])
    choices = [f"chose {terms}" for terms in ORDERS]
    yield markdown_table(["true terms", *choices, "another model", "gain RMSE / bound"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100, help="random skies in each case")
    parser.add_argument("--seed", type=int, default=0, help="the first sky's")
    arguments = parser.parse_args()
    if arguments.skies < 1 or arguments.seed < 0:
        parser.error("--skies must be positive, and --seed not negative")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the workers, which take a core each.
    seeds = range(arguments.seed, arguments.seed + arguments.skies)
    print(f"{len(seeds)} skies, seeds {seeds[0]} to {seeds[-1]}.")
    for block in report(run(seeds), seeds):
        print(f"\n{block}")


if __name__ == "__main__":
    main()
