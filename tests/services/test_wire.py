"""Dataclasses and protobuf messages agree, and survive the trip between them."""

import dataclasses
import inspect

import numpy as np
import pytest
from google.protobuf.descriptor import FieldDescriptor as Descriptor
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from pydantic import BaseModel

from paracal_api.v1 import agent_pb2, inputs_pb2
from paracal_common.errors import InputError
from paracal_common.model.listing import Listing, Site, Station
from paracal_common.options import Options
from paracal_common.read_options import TextFile
from paracal_common.steps import messages
from paracal_common.steps.protocol import Step
from paracal_common.wire import chunks
from paracal_common.wire.convert import decode, encode, fields_of, struct_values
from paracal_common.wire.steps import STEPS

SCALARS = {
    int: {
        Descriptor.TYPE_INT32,
        Descriptor.TYPE_INT64,
        Descriptor.TYPE_UINT32,
        Descriptor.TYPE_UINT64,
    },
    float: {Descriptor.TYPE_DOUBLE},
    bool: {Descriptor.TYPE_BOOL},
    str: {Descriptor.TYPE_STRING},
}


def assert_agree(kind, descriptor, extra=()):
    fields = fields_of(kind)
    assert {field.name for field in fields} | set(extra) == set(descriptor.fields_by_name), kind
    for field in fields:
        theirs, where = descriptor.fields_by_name[field.name], f"{kind.__name__}.{field.name}"
        assert theirs.is_repeated == field.repeated, where
        assert not (field.repeated and field.optional), where
        if field.kind in SCALARS:
            assert theirs.type in SCALARS[field.kind], where
            assert theirs.has_presence == field.optional, where
        elif field.kind is np.ndarray:
            assert theirs.message_type.name == "Array", where
        elif issubclass(field.kind, BaseModel):
            assert theirs.message_type.name == "Struct", where
        else:
            assert_agree(field.kind, theirs.message_type)


@pytest.mark.parametrize("step", STEPS.values(), ids=lambda step: step.name)
def test_a_step_agrees_with_its_messages_field_for_field(step):
    assert_agree(step.request, step.request_message.DESCRIPTOR, extra=("solve_id", "sequence"))
    assert_agree(step.response, step.response_message.DESCRIPTOR)


def test_every_step_has_an_rpc():
    classes = {kind for _, kind in inspect.getmembers(messages, inspect.isclass)}
    assert {kind for kind in classes if issubclass(kind, Step)} - {
        Step,
        messages.UpdatingStep,
    } == set(STEPS)


def test_a_listing_agrees_with_its_message():
    assert_agree(Listing, inputs_pb2.Listing.DESCRIPTOR)


@dataclasses.dataclass
class OneArray:
    frequency_hz: np.ndarray


@given(
    arrays.arrays(
        st.sampled_from(["?", "u1", "<i4", ">i8", "<f4", ">f8", "<c8", "<c16"]),
        arrays.array_shapes(min_dims=0, min_side=0),
    )
)
def test_any_array_survives(array):
    back = decode(encode(OneArray(array.T), inputs_pb2.Listing()), OneArray).frequency_hz
    assert back.dtype.name == array.dtype.name
    assert back.flags.writeable
    np.testing.assert_array_equal(back, array.T)


@pytest.mark.parametrize(
    "array",
    [
        {"dtype": "object", "shape": [1], "data": bytes(8)},
        {"dtype": "float64", "shape": [2**30, 2**30], "data": bytes(8)},
        {"dtype": "float64", "shape": [0, 2**63], "data": b""},
        {"dtype": "float64", "shape": [1] * 100, "data": bytes(8)},
    ],
)
def test_a_malformed_array_is_refused(array):
    with pytest.raises(InputError, match="array"):
        decode(inputs_pb2.Listing(frequency_hz=array), OneArray)


@pytest.mark.parametrize(("site", "rcu_mode"), [(None, None), (Site(0.0, 0.0, 0.0), 0)])
def test_unset_and_zero_stay_apart(site, rcu_mode):
    station = Station("Ω", ("a", "b"), np.eye(2, 3), ("X",), site=site, rcu_mode=rcu_mode)
    back = decode(encode(station, inputs_pb2.Station()), Station)
    assert (back.site, back.rcu_mode, back.rcu) == (site, rcu_mode, None)
    assert back.antenna_names == ("a", "b")


def test_options_survive():
    @dataclasses.dataclass
    class Holder:
        options: Options

    options = Options(terms=3, site=(1, 2.5, 3), sky=TextFile(name="s", text="é"), tolerance=1e-9)
    assert decode(encode(Holder(options), agent_pb2.OpenSolveRequest()), Holder).options == options


def test_an_option_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match="finite"):
        struct_values(agent_pb2.OpenSolveRequest(options={"sector": float("nan")}).options)


@given(st.lists(st.binary(max_size=200), min_size=3, max_size=3), st.integers(1, 300))
def test_a_split_message_joins_up_again(data, chunk_bytes):
    def make():
        return agent_pb2.ListSubbandsResponse(
            listing={
                "name": "file",
                "frequency_hz": {"dtype": "uint8", "data": data[0]},
                "time_unix_s": {"shape": [4], "data": data[1]},
                "station": {"rcu": {"data": data[2]}},
            }
        )

    parts = list(chunks.split(make(), chunk_bytes))
    assert max(part.ByteSize() for part in parts) < chunk_bytes + 50
    assert chunks.join(parts) == make()
