"""Which slots an export uses, and what it must say of them."""

import warnings
from collections.abc import Iterable

import numpy as np

from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution
from paracal_common.text import index_ranges

DO_NOT_TRUST = "DO NOT TRUST"
"""How the warning on poor gains starts."""


class ExportWarning(UserWarning):
    """Something to know before using an exported file."""


def trusted_slots(solution: Solution, keep_poor: bool) -> tuple[Array, list[str]]:
    """Return which (time, pol) slots to export, and the warnings that go with the choice."""
    remarks = []
    if combined := solution.combined:
        used, poor = combined.used | ~combined.used.any(axis=0), solution.verdict != "good"
    else:
        good = solution.slots.verdict == "good"
        used = good | ~good.any(axis=0) | keep_poor
        poor = bool(solution.job_reasons) or bool((used & ~good).any())
    if poor:
        remarks.append(
            f"{DO_NOT_TRUST} THIS EXPORT: it holds a solution whose verdict is POOR.\n"
            + "\n".join(f"  {reason}" for reason in solution.reasons)
        )
    if combined:
        remarks += combined.notes if combined.changes else ()
    else:
        remarks += [
            f"Poor time slots are left out in polarisation {name}: "
            f"{index_ranges(np.flatnonzero(left_out))}."
            for name, left_out in zip(solution.station.polarisations, ~used.T, strict=True)
            if left_out.any()
        ]
    # For a visibility file, each export puts its gains back into that file's sign.
    if solution.options.get("conjugate") and solution.station.origin is None:
        remarks.append(
            "The data were conjugated on reading, so these gains apply to the conjugate of "
            "what the input files hold."
        )
    return used, remarks


def distrusted(remarks: Iterable[str]) -> bool:
    return any(remark.startswith(DO_NOT_TRUST) for remark in remarks)


def warn_caller(remarks: list[str]) -> None:
    for remark in remarks:
        warnings.warn(remark, ExportWarning, stacklevel=3)
