"""Where the real data are, CI lets no test on them be skipped."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
import pytest
def test_runs(shared_data): pass
def test_skips(shared_data): pytest.skip("a file is missing")
@pytest.mark.skip
def test_is_marked(shared_data): pass
def test_needs_no_data(): pytest.skip("not on this system")
"""


@pytest.mark.parametrize(
    ("has_data", "status", "summary"),
    [(False, 0, "5 skipped in"), (True, 1, "1 failed, 1 passed, 1 skipped, 2 errors in")],
)
def test_a_skip_fails_only_where_the_data_are(tmp_path, has_data, status, summary):
    tests = tmp_path / "clone" / "tests"
    tests.mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("conftest.py"), tests)
    (tests / "test_some.py").write_text(TESTS)
    (tests / "test_whole.py").write_text("import pytest\npytest.importorskip('no_such_module')")
    if has_data:
        (tmp_path / "shared" / "data").mkdir(parents=True)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--continue-on-collection-errors", tests],
        env=os.environ | {"PARACAL_TEST_NEEDS_REAL_DATA": "1" * has_data},
        cwd=tests,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, summary in done.stdout) == (status, True), done.stdout
