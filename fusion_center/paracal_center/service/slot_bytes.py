"""One slot's result as bytes, for the job store: a ZIP of `.npy` arrays and a JSON outline."""

import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from paracal_center.stages.revisit import Revisit
from paracal_common.arrays import Array
from paracal_common.errors import RunError
from paracal_common.solution.slot_result import FittedSources, SkyImages, SlotResult

FORMAT_VERSION = 1


_Kept = TypeVar("_Kept")


def encode_slot(result: SlotResult) -> bytes:
    return _encode(result)


def decode_slot(data: bytes) -> SlotResult:
    """Raise `RunError` if the bytes are damaged, or of another format version."""
    return _decode(data, _slot_result)


def encode_revisit(revisit: Revisit) -> bytes:
    return _encode(revisit)


def decode_revisit(data: bytes) -> Revisit:
    return _decode(data, Revisit)


def _slot_result(**values: Any) -> SlotResult:
    values["sources"] = FittedSources(**values["sources"])
    values["images"] = values["images"] and SkyImages(**values["images"])
    return SlotResult(**values)


def _encode(result: object) -> bytes:
    arrays: dict[str, Any] = {}
    header = json.dumps({"format_version": FORMAT_VERSION, "result": _outline(result, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, outline=np.frombuffer(header.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    """Return plain values, and move each array to `arrays`."""
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {"$array": name}
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _outline(item, arrays) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _decode(data: bytes, make: Callable[..., _Kept]) -> _Kept:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            arrays: dict[str, Array] = dict(stored)

        def restore(value: dict[str, Any]) -> Any:
            if "$array" in value:
                return arrays[value["$array"]]
            return {key: tuple(v) if isinstance(v, list) else v for key, v in value.items()}

        header = json.loads(arrays["outline"].tobytes(), object_hook=restore)
        if header["format_version"] != FORMAT_VERSION:
            raise RunError(
                f"A stored time slot has format version {header['format_version']}, and this "
                f"paracal reads version {FORMAT_VERSION}. Upgrade paracal."
            )
        return make(**header["result"])
    except (
        zipfile.BadZipFile,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise RunError(f"A stored time slot is damaged ({error}).") from error
