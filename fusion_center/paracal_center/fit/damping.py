"""The rule for damping a step. Its `pace` is the share of the full Newton step that is taken."""

import numpy as np

from paracal_common.arrays import Array

# The pace recovers more slowly than it falls, so a step that fails every other time dies away.
_AFTER_FAILURE = 0.5
_AFTER_SUCCESS = 1.2
SLOWEST_PACE = 0.02
"""A step that fails even at this pace points nowhere useful."""


def next_pace(pace: Array | float, failed: Array | bool) -> Array:
    result: Array = np.clip(
        pace * np.where(failed, _AFTER_FAILURE, _AFTER_SUCCESS), SLOWEST_PACE, 1
    )
    return result
