"""What a solution says of itself."""

import json

import numpy as np
import pytest
from outputs.made_solutions import (
    assemble,
    lofar_station,
    random_gains,
    solution_of,
    varied_solution,
)


def test_the_summary_is_strict_json():
    summary = json.loads(json.dumps(varied_solution().summary(), allow_nan=False))
    assert summary["reasons"] == [
        "Agent b was down.",
        "Time slot 0, polarisation Y: Cas A is not seen.",
        "Time slot 0, polarisation Y: <b>Two</b>\nlines.",
        "Time slot 1, polarisation Y: The agent was lost.",
    ]
    expected = {
        "verdict": "poor",
        "converged": False,
        "rounds": 110,
        "solve_seconds": 1.5,
        "data_bytes": 2**40,
        "wire_bytes": 1234,
        "invalid_entries": 10,
    }
    assert {key: summary[key] for key in expected} == expected
    assert [slot["verdict"] for slot in summary["slots"]].count("good") == 4
    assert summary["slots"][1]["flagged_antennas"] == ["A0"]
    assert summary["slots"][1]["reference_antenna"] == "A1"


def test_the_summary_gives_the_precision_and_the_diagnoses():
    summary = varied_solution().summary()
    # Each error is 1% of its gain, and half of its variance is in phase.
    assert summary["phase_error_deg"] == pytest.approx(0.40514, rel=1e-4)
    assert summary["beamforming_efficiency"] == pytest.approx(1 - 0.01**2 / 2)
    assert [slot["phase_error_deg"] is None for slot in summary["slots"]] == [0, 0, 0, 1, 0, 0]
    assert summary["faults"] == ["RCU 1: dead (in 1 of 3 time slots)."]
    assert summary["combined"] is None


def test_a_jobs_reason_makes_the_run_poor_and_its_warning_does_not():
    gain = random_gains((1, 2, 1, 3))
    assert solution_of(gain, warnings=["Note this."]).verdict == "good"
    assert solution_of(gain, reasons=["Agent b was down."]).verdict == "poor"


def test_reasons_of_many_slots_stay_few():
    rows = [["Empty.", f"Fault {time}."] for time in range(100)]
    reasons = assemble(rows, lofar_station(3), np.array([5e7])).reasons
    assert reasons[0] == "Polarisation X: Empty."
    assert reasons[20:] == ("81 more are kept with their time slots.",)
