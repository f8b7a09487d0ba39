"""Simulated observations with known answers, and errors against those answers."""

from paracal.simulation.errors import Errors, measure_errors
from paracal.simulation.observe import Simulation, simulate
from paracal.simulation.station.truth import StationTruth, read_station_truth
from paracal.simulation.truth import Truth, read_truth

__all__ = [
    "Errors",
    "Simulation",
    "StationTruth",
    "Truth",
    "measure_errors",
    "read_station_truth",
    "read_truth",
    "simulate",
]
