"""The noise model: a residual's variance is thermal noise plus a fitted variance for sky errors.

`inflation` is that whole variance over the thermal part, and so is 1 where the sky model is exact.
"""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio

# Sky errors of a tenth of the thermal variance change no error bar by more than 5%.
_NEGLIGIBLE_INFLATION = 1.1
# Here sky errors equal the thermal noise.
_DOMINANT_INFLATION = 2.0
# An excess counts only past this many standard deviations of the thermal energy itself.
_CHANCE_SIGMA = 2.0


def fit_inflation(residual: Array, thermal: Array, entries: Array) -> Array:
    """From the energy of a residual, and the energy that thermal noise would give its entries."""
    excess = ratio(residual, thermal) - _CHANCE_SIGMA * np.sqrt(ratio(2.0, entries))
    return np.maximum(excess, 1)


def sky_error_share(inflation: Array) -> float:
    """The part of a typical subband's variance that is due to sky errors."""
    return 1 - 1 / float(np.median(inflation))


def is_only_noise(inflation: float) -> bool:
    return bool(inflation < _NEGLIGIBLE_INFLATION)


def sky_errors_dominate(inflation: Array | float) -> Array:
    return np.asarray(inflation) > _DOMINANT_INFLATION


INTERFERER_PRICE = 0.25
"""The deviance, for each entry, that fitting an interferer must save. It is about a fifth of the
residual: a free vector can take that much from a real source, so less is no evidence."""
