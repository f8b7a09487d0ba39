"""A folder that an agent may not read is named, rather than passed over."""

import os
from pathlib import Path

import pytest

from paracal import InputError
from paracal_agent.folders import DataFolder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Permissions do not bind root, so the refusals are put in by hand."""
    for name in ("low", "high", "lost+found"):
        (tmp_path / name).mkdir()
    (tmp_path / "low/obs.h5").touch()
    closed = {"lost+found"}

    def refusing(call, depth):
        def guarded(path):
            if Path(path).parts[depth] in closed:
                raise PermissionError(path)
            return call(path)

        return guarded

    data = DataFolder(tmp_path)
    monkeypatch.setattr(os, "scandir", refusing(os.scandir, -1))
    monkeypatch.setattr(Path, "lstat", refusing(Path.lstat, -2))
    yield data, closed
    monkeypatch.undo()


def test_lost_and_found_is_passed_over(folder):
    assert folder[0].find("*/obs.h5") == ["low/obs.h5"]


@pytest.mark.parametrize("pattern", ["*/obs.h5", "**", "high/obs.h5"])
def test_any_other_closed_folder_is_named(folder, pattern):
    data, closed = folder
    closed.add("high")
    with pytest.raises(InputError, match="high: the agent may not read this folder"):
        data.find(pattern)
