"""A request's options, which may come in a Struct, in typed fields, or in both."""

from google.protobuf import json_format, struct_pb2

from paracal_api.v1.center_pb2 import ListAgentsRequest, SubmitJobRequest
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError
from paracal_common.options import Options
from paracal_common.wire.convert import struct_values


def gather_options(request: SubmitJobRequest | ListAgentsRequest) -> Options:
    """Move the typed options into the Struct, so that a job has them in one place. Check all."""
    for name, value in request.options.fields.items():
        if not _has_a_kind(value):
            raise InputError(
                f"{name[:80]}: its value has no kind. Set one field of google.protobuf.Value "
                '(from Node, {"stringValue": "LV614"} or {"numberValue": 3}), or use '
                "common_options."
            )
    typed = json_format.MessageToDict(request.common_options, preserving_proto_field_name=True)
    if twice := sorted(set(typed) & set(request.options.fields)):
        raise InputError(f"{twice[0]}: is in both options and common_options. Give it once.")
    request.options.update(typed)
    request.options.SetInParent()  # so that no options equal empty options
    request.ClearField("common_options")
    return stored_options(request)


def stored_options(request: SubmitJobRequest | ListAgentsRequest) -> Options:
    return check_options(Options, struct_values(request.options))


def _has_a_kind(value: struct_pb2.Value) -> bool:
    parts = (*value.list_value.values, *value.struct_value.fields.values())
    return value.WhichOneof("kind") is not None and all(map(_has_a_kind, parts))
