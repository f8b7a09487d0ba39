"""Indices written as ranges."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from paracal_common.text import index_ranges


@given(st.sets(st.integers(0, 40)))
def test_ranges_for_an_option_name_every_index(indices):
    runs = [part.split("-") for part in index_ranges(sorted(indices), as_option=True).split(",")]
    named = [i for run in runs if run[0] for i in range(int(run[0]), int(run[-1]) + 1)]
    assert named == sorted(indices)


def test_ranges_for_a_person_are_cut_short():
    assert index_ranges(np.array([0, 1, 2, 3, 7, 9, 10]), most=2) == "0-3, 7 and 2 more"
