"""Options as users give them, where a small file is named by its path."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from paracal_common.checked_options import Model, check_options
from paracal_common.errors import InputError
from paracal_common.limits import MAX_TEXT_BYTES
from paracal_common.options import TextFile


def make_options(model: type[Model], values: Mapping[str, Any], *, flags: bool = False) -> Model:
    """A file that exists here travels with the job; any other name is left for the agents."""
    values = dict(values)
    for name, field in model.model_fields.items():
        value = values.get(name)
        if TextFile in get_args(field.annotation) and isinstance(value, str | os.PathLike):
            values[name] = _text_file(Path(value))
    return check_options(model, values, flags=flags)


def _text_file(path: Path) -> TextFile:
    if not path.exists():
        return TextFile(name=str(path))
    with path.open("rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: too large")
    return TextFile(name=str(path), text=content.decode("utf-8-sig", "replace"))
