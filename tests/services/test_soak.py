"""A short soak, which also keeps the full one's script working."""

import sys

import pytest
import soak


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")
def test_jobs_from_many_clients_survive_agents_being_killed(rig, monkeypatch):
    monkeypatch.setattr(soak, "SECONDS_BETWEEN_KILLS", 0.5)
    report = soak.soak(rig, 16)
    assert report["kills"] > 0
    assert soak.is_sound(report), report
