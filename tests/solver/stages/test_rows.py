"""A row of a solve is a sample, so several may share a frequency."""

from dataclasses import replace

import numpy as np
import pytest
from services.rig import write_part
from solver.toy_station import gain_error, make_toy, rms

from paracal_agent.folders import OwnFiles
from paracal_agent.local import LocalAgent
from paracal_agent.resources import Resources
from paracal_center.planning.plan import make_plan
from paracal_center.slot import solve_slot
from paracal_common.options import Options


def test_two_times_in_one_solve_halve_the_variance(tmp_path):
    toy, options = make_toy(subbands=6), Options(gain_model="polynomial", terms=2)
    write_part(
        tmp_path / "two.h5", toy.observation(np.stack([toy.covariances(), toy.covariances()]))
    )
    agent = LocalAgent("agent", OwnFiles(), Resources(1))
    plan = make_plan(agent.list_subbands([str(tmp_path / "two.h5")], options), options)
    first, second = plan.problem(0, 0), plan.problem(1, 0)
    twice = np.arange(6).repeat(2)
    both = replace(
        first,
        records=sum(zip(first.records, second.records, strict=True), ()),
        frequency_hz=first.frequency_hz[twice],
        n_samples=first.n_samples[twice],
        subband_number=twice,
        sky=replace(
            first.sky, direction_lm=first.sky.direction_lm[twice], power=first.sky.power[twice]
        ),
    )
    alone, together = (
        solve_slot(
            problem,
            [agent] * len(problem.records),
            options,
            solve_id=name,
            want_images=False,
            on_round=lambda *_: None,
        )
        for name, problem in (("alone", first), ("together", both))
    )
    assert together.verdict == "good"
    assert rms(together.gain_sigma) / rms(alone.gain_sigma) == pytest.approx(0.5**0.5, rel=0.05)
    assert rms(gain_error(together.gain, toy.gain[twice]) / together.gain_sigma) == pytest.approx(
        1, abs=0.2
    )
