"""Dataclasses to protobuf messages and back, matched by field name."""

import dataclasses
import functools
import math
import zlib
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from google.protobuf import struct_pb2
from google.protobuf.struct_pb2 import Struct
from pydantic import BaseModel

from paracal_api.v1 import array_pb2
from paracal_common.arrays import Array
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError

Value = TypeVar("Value")

_DTYPES = {np.dtype(code).name: np.dtype(code).newbyteorder("<") for code in "?bBhHiIqQefdFD"}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_MAX_AXES = 8
# Smaller arrays do not shrink. Larger ones are mostly noise, and not worth the time.
_DEFLATED_BYTES = range(48, 2**16 + 1)
_OWN_CODE_BYTES = 128
_EXACT_WHOLE = 2**53
"""Past this a double is always whole, and stands for no one integer."""


class Field(NamedTuple):
    name: str
    kind: type
    """A scalar type, `np.ndarray`, a pydantic model, or a class with fields of its own."""
    optional: bool
    repeated: bool


@functools.cache
def fields_of(kind: type) -> tuple[Field, ...]:
    """The fields of a dataclass or named tuple."""
    hints = get_type_hints(kind)
    names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else hints
    fields = []
    for name in names:
        hint = hints[name]
        optional = get_origin(hint) in (Union, UnionType)
        if optional:
            (hint,) = (part for part in get_args(hint) if part is not NoneType)
        repeated = get_origin(hint) is tuple
        if repeated:
            hint = get_args(hint)[0]
        if get_origin(hint) is Literal:
            hint = type(get_args(hint)[0])
        if hint == Array:
            hint = np.ndarray
        fields.append(Field(name, hint, optional, repeated))
    return tuple(fields)


def encode(value: Any, message: Value, *, deflate: bool = False) -> Value:
    """Fill `message` from `value`, and return it. Only center and agents know how to inflate."""
    for name, kind, _, repeated in fields_of(type(value)):  # type: ignore[arg-type]
        content = getattr(value, name)
        if content is None:
            continue
        if kind in (int, float, bool, str):
            if repeated:
                getattr(message, name).extend(map(kind, content))
            else:
                setattr(message, name, kind(content))
        elif repeated:
            for item in content:
                _encode_part(item, kind, getattr(message, name).add(), deflate)
        else:
            _encode_part(content, kind, getattr(message, name), deflate)
    return message


def decode(message: Any, kind: type[Value], **values: Any) -> Value:
    """`values` stand in for fields that the message leaves out."""
    for name, part_kind, optional, repeated in fields_of(kind):  # type: ignore[arg-type]
        if name in values:
            continue
        content = getattr(message, name)
        if repeated:
            values[name] = tuple(_decode_part(item, part_kind) for item in content)
        elif optional and not message.HasField(name):
            values[name] = None
        else:
            values[name] = _decode_part(content, part_kind)
    return kind(**values)


def _encode_part(value: Any, kind: type, message: Any, deflate: bool) -> None:
    message.SetInParent()
    if kind is np.ndarray:
        array = np.asarray(value)
        little_endian = array.dtype.newbyteorder("<")
        message.dtype = _DTYPE_NAMES[little_endian]
        message.shape.extend(array.shape)
        message.data = data = array.astype(little_endian, copy=False).tobytes()
        if deflate and len(data) in _DEFLATED_BYTES:
            planes = np.frombuffer(data, np.uint8).reshape(-1, array.real.itemsize).T
            if len(deflated := _deflated(planes)) < len(data):
                message.data, message.deflated = deflated, True
    elif issubclass(kind, BaseModel):
        message.CopyFrom(model_struct(value))
    else:
        encode(value, message, deflate=deflate)


def _deflated(planes: Array) -> bytes:
    """A long plane gets a code of its own, since exponents repeat and low digits do not."""
    # Setting up the default tables would take longer than packing most arrays.
    window = min(max(planes.size.bit_length(), 9), zlib.MAX_WBITS)
    packer, parts = zlib.compressobj(1, wbits=window, memLevel=min(window - 6, 8)), []
    for plane in planes:
        parts.append(packer.compress(plane.tobytes()))
        if len(plane) >= _OWN_CODE_BYTES:
            parts.append(packer.flush(zlib.Z_BLOCK))
    return b"".join([*parts, packer.flush()])


def _inflated(data: bytes, dtype: np.dtype[Any]) -> bytes:
    try:
        planes = zlib.decompressobj().decompress(data, _DEFLATED_BYTES[-1])
        size = np.empty(0, dtype).real.itemsize
        return np.frombuffer(planes, np.uint8).reshape(size, -1).T.tobytes()
    except (zlib.error, ValueError):
        raise InputError("An array's compressed bytes are damaged.") from None


def _decode_part(content: Any, kind: type) -> Any:
    if kind in (int, float, bool, str):
        return content
    if kind is np.ndarray:
        return _decode_array(content)
    if issubclass(kind, BaseModel):
        return check_options(kind, struct_values(content))
    return decode(content, kind)


def _decode_array(message: array_pb2.Array) -> Array:
    dtype, shape, data = _DTYPES.get(message.dtype), tuple(message.shape), message.data
    if dtype is None:
        raise InputError(f"An array has the unknown element type {message.dtype[:40]!r}.")
    if message.deflated:
        data = _inflated(data, dtype)
    if (
        len(shape) > _MAX_AXES
        or math.prod(shape) * dtype.itemsize != len(data)
        or math.prod(max(size, 1) for size in shape) > 2**40
    ):
        raise InputError(
            f"An array's shape {shape[:_MAX_AXES]} does not fit its {len(data)} bytes."
        )
    return np.frombuffer(data, dtype).reshape(shape).copy()


def model_struct(model: BaseModel) -> Struct:
    """The fields that were set."""
    struct = Struct()
    struct.update(model.model_dump(mode="json", exclude_unset=True))
    return struct


def struct_values(struct: Struct) -> dict[str, Any]:
    """A Struct as plain values. Its only numbers are doubles, so whole ones become integers."""
    return {name: _plain(name, value) for name, value in struct.fields.items()}


def _plain(option: str, value: struct_pb2.Value) -> Any:
    match value.WhichOneof("kind"):
        case "number_value":
            number = value.number_value
            if not math.isfinite(number):
                raise InputError(f"{option[:80]}: is not a finite number.")
            return int(number) if number.is_integer() and abs(number) <= _EXACT_WHOLE else number
        case "string_value":
            return value.string_value
        case "bool_value":
            return value.bool_value
        case "list_value":
            return [_plain(option, item) for item in value.list_value.values]
        case "struct_value":
            return {key: _plain(option, item) for key, item in value.struct_value.fields.items()}
    return None
