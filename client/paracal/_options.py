"""Options as users give them, where a small file is named by its path."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from paracal_common.checked_options import Model, check_options
from paracal_common.inputs.opening import load_text_file
from paracal_common.read_options import TextFile


def make_options(model: type[Model], values: Mapping[str, Any], *, flags: bool = False) -> Model:
    """A file that exists here travels with the job; any other name is left for the agents."""
    values = dict(values)
    for name, field in model.model_fields.items():
        value = values.get(name)
        if TextFile in get_args(field.annotation) and isinstance(value, str | os.PathLike):
            path = Path(value)
            here = os.path.lexists(path)
            values[name] = load_text_file(path) if here else TextFile(name=str(path))
    return check_options(model, values, flags=flags)
