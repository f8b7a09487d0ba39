"""Is `good` right? Calibrate observations with random faults: python benchmarks/campaign.py.

With --data, half of the observations are real; docs/real-data.md says what the folder holds.
"""

import argparse
import logging
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import campaign_faults as faults
import campaign_observations as observations
import numpy as np

import paracal
from paracal._tables import markdown_table

KINDS = [faults.nothing, *faults.FAULTS, *faults.SIMULATED, *faults.MISTAKES, faults.nothing]
# A solve is wrong if over this share of its unflagged gains are off by both limits.
WRONG_SHARE, WRONG_DEG, WRONG_SIGMA = 0.01, 15.0, 4.0


@dataclass(frozen=True)
class Outcome:
    run: int
    kind: str
    about: str
    sound: bool
    good: bool
    """In both polarisations."""
    wrong_and_good: bool
    """In either."""
    off: float = 0.0
    healthy: int = 0
    flagged: int = 0
    said: str = ""


def share_off(gain, sigma, truth, meaningless):
    """Of the (subband, antenna) gains that are not flagged.

    Amplitudes count like phases, in radians. Each subband's common factor is left out.
    """
    judged = np.isfinite(gain) & (np.isfinite(truth) | meaningless)
    with np.errstate(all="ignore"):
        ratio = np.where(judged & ~meaningless, gain / truth, np.nan)
        relative = sigma / np.abs(gain) / np.sqrt(2)
    off = 0
    for row, error in zip(ratio, relative, strict=True):
        if (known := np.isfinite(row)).any():
            row = row[known] * np.sum(row[known] / np.abs(row[known])).conj()
            apart = np.maximum(
                np.abs(np.angle(row)), np.abs(np.log(abs(row) / np.median(abs(row))))
            )
            off += np.sum(apart > np.maximum(np.radians(WRONG_DEG), WRONG_SIGMA * error[known]))
    return (off + np.sum(judged & meaningless)) / max(judged.sum(), 1)


def draw(run, seed, data, folder):
    """Return the kind of fault, the spoilt observation, and words for both."""
    rng, kind = np.random.default_rng([seed, run]), KINDS[run % len(KINDS)]
    needs_sweep = kind in (faults.slipped_board, faults.solar_burst, faults.transmitter)
    if data and not needs_sweep and kind not in faults.SIMULATED and rng.random() < 0.6:
        stations = observations.real_names(data)
        name = str(rng.choice(stations[rng.integers(len(stations))]))
        sample = observations.real(data, name)
        return kind, sample, f"{name}: {kind(sample, rng, folder)}"
    telescope = str(rng.choice(["LOFAR", "SKA-Low"]))
    plan = observations.draw_plan(rng, telescope, sweep=needs_sweep or rng.random() < 0.4)
    if kind is faults.solar_burst:  # Around local noon, when the Sun is up.
        hour = (11 if telescope == "LOFAR" else 4) + int(rng.integers(-2, 3))
        plan["start"] = plan["start"].replace(hour=hour)
    troubles = kind(plan, rng) if kind in faults.SIMULATED else {}
    sample = observations.simulated(folder / "made", plan, **troubles)
    sample.touched |= set(troubles.get("turned_deg", ()))
    about = troubles or kind(sample, rng, folder)
    return kind, sample, f"{plan | {'start': plan['start'].isoformat()}}: {about}"


def one_run(run, seed=0, data=None):
    logging.disable(logging.WARNING)
    try:
        with TemporaryDirectory() as scratch:
            kind, sample, about = draw(run, seed, data, Path(scratch))
            name, sound = kind.__name__.replace("_", " "), kind not in faults.MISTAKES
            paths = sample.write(Path(scratch) / "spoilt")
            try:
                solution = paracal.calibrate(paths, threads=1, **sample.options)
            except paracal.InputError as error:
                return Outcome(run, name, about, sound, False, False, said=str(error))
    finally:
        logging.disable(logging.NOTSET)
    off, healthy, flagged = 0.0, 0, 0
    for pol, inputs in enumerate(observations.inputs_of(solution)):
        if solution.slots.verdict[0, pol] == "good":
            gain, truth = solution.gain[0, pol], sample.gain[:, inputs]
            meaningless = np.isin(inputs, list(sample.meaningless))
            off = max(off, share_off(gain, solution.gain_sigma[0, pol], truth, meaningless))
            well = np.isfinite(truth).any(axis=0) & ~np.isin(inputs, list(sample.touched))
            healthy, flagged = (
                healthy + well.sum(),
                flagged + np.isnan(gain).all(axis=0)[well].sum(),
            )
    good, said = solution.verdict == "good", " ".join(solution.reasons)
    return Outcome(run, name, about, sound, good, off > WRONG_SHARE, off, healthy, flagged, said)


def _row(name, outcomes):
    def count(what):
        return sum(map(what, outcomes))

    sound = count(lambda x: x.sound)
    return [
        name,
        len(outcomes),
        count(lambda x: x.good),
        count(lambda x: x.wrong_and_good),
        f"{count(lambda x: x.sound and not x.good)} of {sound}" if sound else "",
        f"{count(lambda x: x.flagged)} of {count(lambda x: x.healthy)}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real observations")
    parser.add_argument("--runs", type=int, default=20 * len(KINDS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    given, outcomes = parser.parse_args(), []
    with ProcessPoolExecutor(given.jobs) as pool:
        for x in pool.map(partial(one_run, seed=given.seed, data=given.data), range(given.runs)):
            outcomes.append(x)
            if x.wrong_and_good or (x.sound and not x.good) or x.flagged:
                found = f"{x.off:.1%} off, {x.flagged} healthy inputs flagged. {x.said}"
                print(f"Run {x.run}, {x.kind}, {x.about}. {found}", flush=True)
    kinds = dict.fromkeys(x.kind for x in outcomes)
    rows = [_row(kind, [x for x in outcomes if x.kind == kind]) for kind in kinds]
    header = ["fault", "runs", "good", "wrong and good", "sound and poor", "healthy inputs flagged"]
    print(markdown_table(header, [*rows, _row("**all**", outcomes)]))


if __name__ == "__main__":
    main()
