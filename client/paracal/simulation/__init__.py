"""Simulated observations with known answers, and errors against those answers."""

from paracal.simulation.errors import Errors, align_phase, measure_errors
from paracal.simulation.observe import Simulation, simulate
from paracal.simulation.scenario import Scenario
from paracal.simulation.truth import Truth, read_truth

__all__ = [
    "Errors",
    "Scenario",
    "Simulation",
    "Truth",
    "align_phase",
    "measure_errors",
    "read_truth",
    "simulate",
]
