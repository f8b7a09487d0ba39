"""Whether a file's XY and YX are labelled the wrong way round, as AAVS2's converter does."""

from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.visibilities.gathering import Layout, gather
from paracal_common.inputs.visibilities.index import Integration
from paracal_common.inputs.visibilities.source import Rows

_PROBED_ANTENNAS = 24
_IMPOSSIBLE = -0.1
"""A true matrix of correlation coefficients has no negative eigenvalue. Flags and rounding can
leave a small one, but not this."""
_POSSIBLE = -0.01


def are_exchanged(rows: Rows, layout: Layout, band: int, integration: Integration) -> bool:
    """Only a sky that is bright enough shows it; otherwise the labels are believed."""
    every = integration.rows()
    labels = rows.labels(every)
    last = layout.antenna_numbers[:_PROBED_ANTENNAS][-1]
    chosen = every[np.maximum(labels.first, labels.second) <= last]
    if not len(chosen):
        return False
    probe = [integration._replace(starts=chosen, lengths=np.ones(len(chosen), int))]
    own = np.flatnonzero(layout.subbands.band == band)
    small = replace(layout, antenna_numbers=layout.antenna_numbers[:_PROBED_ANTENNAS])

    def matrix(hands: str, *, exchanged: bool = False) -> Array:
        settings = replace(small, cross_hands_exchanged=exchanged)
        found, weight = gather(rows, settings, probe, own[[len(own) // 2]], hands)
        return np.where(weight[0] > 0, found[0], np.nan)

    xx, yy = matrix("XX"), matrix("YY")
    if _least_eigenvalue(xx, matrix("XY"), yy) > _IMPOSSIBLE:
        return False
    return _least_eigenvalue(xx, matrix("XY", exchanged=True), yy) > _POSSIBLE


def _least_eigenvalue(xx: Array, xy: Array, yy: Array) -> float:
    """Of the inputs that are left once those with missing entries are dropped, worst first."""
    whole = np.block([[xx, xy], [xy.conj().T, yy]]).astype(complex)
    kept = np.flatnonzero(whole.diagonal().real > 0)
    while (missing := np.isnan(whole[np.ix_(kept, kept)]).sum(axis=1)).any():
        kept = np.delete(kept, missing.argmax())
    scale = whole.diagonal().real[kept] ** -0.5
    return float(
        np.linalg.eigvalsh(whole[np.ix_(kept, kept)] * np.outer(scale, scale)).min(initial=1)
    )
