"""Options from a caller's plain values, with faults reported in the operator's terms."""

import difflib
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from paracal_common.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def check_options(model: type[Model], values: Mapping[str, Any], *, flags: bool = False) -> Model:
    """Validate `values`. With `flags`, a fault names the command-line flag, not the field."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            field = str(fault["loc"][0]) if fault["loc"] else ""
            cause = fault["msg"].removeprefix("Value error, ").rstrip(".")
            if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
                near = difflib.get_close_matches(field, model.model_fields, n=1)
                cause = "there is no such option" + (f" (try {near[0]})" if near else "")
            elif fault["type"] == "missing" and len(fault["loc"]) == 1:
                cause = "must be given"
            elif isinstance(fault["input"], int | float | str) and fault["type"] != "value_error":
                cause = f"{cause[:1].lower()}{cause[1:]}, not {fault['input']!r:.60}"
            name = flag_name(field) if flags else field
            faults.setdefault(field, f"{name}: {cause}" if field else cause)
        raise InputError("; ".join(faults.values()) + ".") from None
