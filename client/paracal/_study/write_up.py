"""The study's results, as a folder of figures and one Markdown page."""

from collections.abc import Iterator
from pathlib import Path

from paracal._study import figures
from paracal._study.claims import (
    CLEAR_GAIN,
    NEAR_BOUND,
    NEAR_BOUND_OTHERS,
    SETTLED,
    accuracy_claims,
    convergence_claims,
)
from paracal._study.convergence import Convergence
from paracal._study.experiments import Experiments
from paracal._study.trials import (
    FITTED_AFTERWARDS,
    MONO_BOUND,
    MULTI_BOUND,
    Scores,
    over_bound,
    rmse,
)
from paracal._tables import PARAMETER_LABELS, markdown_table
from paracal_common.system.atomic import atomic_output

_INTRODUCTION = """\
# The paper's experiments

The experiments of Brossard et al., "Parallel Calibration for Sensor Array Radio Interferometers",
run with paracal's solver. `{command}` wrote this page and its figures.
`-o` names the folder, and `--full` runs the paper's 500 and 200 trials.

Each trial is the default scenario of `paracal simulate`, with a new sky and new gains, where the
paper keeps one of each. RMSEs and bounds are pooled over the skies. The mono-wavelength bound alone
is a median, since it has no limit where a weak source passes over a calibrator.

| name | what is run |
| --- | --- |
| the paper's algorithm; K and ρ | `--gain-model polynomial --terms K --rho-scale ρ \
--relaxation 1 --no-weak-sources`. The true K is 3, and ρ is in units of the data's curvature |
| each subband alone | `--gain-model per-subband --no-weak-sources`. Only the gains are free in \
each subband: the calibrators still follow their laws |
| each alone, fitted afterwards | Those gains, aligned in phase and fitted with three terms by \
least squares, as observatories do |
| paracal, fitting weak sources | `--gain-model polynomial --terms 3` |"""

_CONVERGENCE = """\
## Convergence

The first sky at N = 2^14, from equal gains, with each inner loop nested as in the paper. The top
row estimates gains alone, given the true calibrators. After one grid search, the source step is a
Newton step, where the paper refines its grid. Gain residuals level off far below the statistical
error, as the polynomial creeps along phase curves that all antennas share."""


def write_study(folder: Path, command: str, traces: Convergence, results: Experiments) -> str:
    """Write `study.md` and its figures. Returns the page."""
    for name, figure in [
        ("convergence", figures.convergence_figure(traces)),
        ("wavelength", figures.wavelength_figure(results)),
        ("samples", figures.samples_figure(results)),
    ]:
        with atomic_output(folder / f"study-{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=80)
    page = "\n\n".join(_blocks(command, traces, results)) + "\n"
    with atomic_output(folder / "study.md") as scratch:
        scratch.write_text(page, encoding="utf-8")
    return page


def _blocks(command: str, traces: Convergence, results: Experiments) -> Iterator[str]:
    yield _INTRODUCTION.format(command=command)
    yield "## The paper's claims"
    claims = [*convergence_claims(traces), *accuracy_claims(results)]
    rows = [[claim.text, claim.measured, "yes" if claim.held else "**no**"] for claim in claims]
    yield markdown_table(["claim", "measured", "held"], rows)
    yield (
        f"An iteration count is where the residual falls below {SETTLED} for good. To approach the "
        f"bound is to be within {NEAR_BOUND} times it, or {NEAR_BOUND_OTHERS} for parameters other "
        f"than gains. To beat a method is to have at most {CLEAR_GAIN} of its error."
    )
    yield _CONVERGENCE
    yield "![Five plots of residuals against iteration](study-convergence.png)"

    yield "## Gain error against wavelength\n\n![RMSE against wavelength](study-wavelength.png)"
    skies = results.by_wavelength
    rows_by_method = [[name, rmse(skies, name), over_bound(skies, name)] for name in skies[0]]
    yield markdown_table(["", "gain RMSE", "over the bound"], rows_by_method)
    yield from _troubles({"2^14": skies})

    yield "## Error against the number of samples\n\n![RMSE against N](study-samples.png)"
    cases = {f"2^{exponent}": skies for exponent, skies in results.by_samples.items()}
    methods = [name for name in next(iter(cases.values()))[0] if name != MULTI_BOUND]
    for kind, label in PARAMETER_LABELS.items():
        ratios = [
            [name, *(over_bound(skies, name, kind) for skies in cases.values())]
            for name in methods
            if kind == "gain" or name not in (FITTED_AFTERWARDS, MONO_BOUND)
        ]
        yield markdown_table([f"{label}: RMSE over the bound, at N =", *cases], ratios)
    yield from _troubles(cases)


def _troubles(cases: dict[str, list[Scores]]) -> Iterator[str]:
    """Poor solves count in every RMSE, and flagged gains cannot. Say how many there were."""
    for n_samples, skies in cases.items():
        for name in skies[0]:
            poor = sum(not sky[name].good for sky in skies)
            flagged = sum(sky[name].flagged for sky in skies) / len(skies)
            if poor:
                yield f"At N = {n_samples}, {name}: {poor} of {len(skies)} verdicts were poor."
            if flagged:
                yield f"At N = {n_samples}, {name}: {flagged:.3%} of the gains were flagged."
