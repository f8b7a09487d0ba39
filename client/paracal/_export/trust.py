"""Which slots an export uses, and what it must say of them."""

import warnings

import numpy as np

from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution, index_ranges


class ExportWarning(UserWarning):
    """Something to know before using an exported file."""


def trusted_slots(solution: Solution, keep_poor: bool) -> tuple[Array, list[str]]:
    """Return which (time, pol) slots to export, and the warnings that go with the choice."""
    good = solution.slots.verdict == "good"
    used = good | ~good.any(axis=0) | keep_poor
    remarks = []
    if solution.job_reasons or (used & ~good).any():
        remarks.append(
            "DO NOT TRUST THIS EXPORT: it holds a solution whose verdict is POOR.\n"
            + "\n".join(f"  {reason}" for reason in solution.reasons)
        )
    for name, left_out in zip(solution.station.polarisations, ~used.T, strict=True):
        if left_out.any():
            remarks.append(
                f"Poor time slots are left out in polarisation {name}: "
                f"{index_ranges(np.flatnonzero(left_out))}."
            )
    if solution.options.get("conjugate"):
        remarks.append(
            "The data were conjugated on reading, so these gains apply to the conjugate of "
            "what the input files hold."
        )
    return used, remarks


def warn_caller(remarks: list[str]) -> None:
    for remark in remarks:
        warnings.warn(remark, ExportWarning, stacklevel=3)
