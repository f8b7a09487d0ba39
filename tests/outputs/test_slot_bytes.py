"""A slot as the job store keeps it."""

import io
from dataclasses import replace

import numpy as np
import pytest
from outputs.made_solutions import (
    assert_same,
    varied_slots,
)

import paracal
from paracal_center.service.slot_bytes import decode_slot, encode_slot
from paracal_common.solution.slot_result import failed_slot


def test_a_slot_comes_back_from_bytes():
    numpy_figures = {"converged": np.True_, "rounds": np.int64(3), "explained_power": np.nan}
    for result in (
        replace(varied_slots()[0][0], **numpy_figures),
        varied_slots()[0][1],
        failed_slot(2, 3, "Lost."),
    ):
        assert_same(result, decode_slot(encode_slot(result)))


def test_damaged_or_newer_slot_bytes_are_refused():
    result = varied_slots()[0][0]
    data = encode_slot(result)
    for damaged in (b"", b"text", data[:-30], data.replace(result.gain.tobytes()[:8], bytes(8))):
        with pytest.raises(paracal.RunError, match="damaged"):
            decode_slot(damaged)
    newer = io.BytesIO()
    np.savez(newer, outline=np.frombuffer(b'{"format_version": 2}', np.uint8))
    with pytest.raises(paracal.RunError, match="version 2"):
        decode_slot(newer.getvalue())
