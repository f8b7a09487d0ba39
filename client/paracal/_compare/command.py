"""`paracal.compare`."""

import math
import os
from pathlib import Path
from typing import Any

from paracal._compare.comparison import compare_tables
from paracal._compare.summary import summarise
from paracal._files import FileName, check_output
from paracal_common.errors import InputError
from paracal_common.solution.whole import Solution


def compare(
    old: Solution | FileName,
    new: Solution | FileName,
    page: FileName | None = None,
    *,
    tolerance_deg: float = 5.0,
    max_loss_percent: float = 5.0,
    sample_ns: float | None = None,
) -> dict[str, Any]:
    """Return what changed between two solutions, CalTables or H5parms, as `--json` prints it.

    No input is named for a change under `tolerance_deg`. A loss of beamforming efficiency matters
    beyond `max_loss_percent`. `sample_ns` is the sampling interval, where the tables do not tell
    it. `page` names an HTML page to write.
    """
    given = {"tolerance-deg": tolerance_deg, "max-loss-percent": max_loss_percent}
    for flag, value in (given | {"sample-ns": sample_ns}).items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{flag} is {value}. Give a number above zero.")
    if page is not None:
        files = [os.fsdecode(each) for each in (old, new) if not isinstance(each, Solution)]
        check_output(Path(page), files)
    found = compare_tables(old, new, math.radians(tolerance_deg), sample_ns and sample_ns / 1e9)
    summary = summarise(found, max_loss_percent / 100)
    if page is not None:
        from paracal._compare.page import write_comparison

        write_comparison(found, summary, Path(page))
    return summary
