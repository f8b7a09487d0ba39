"""Flags generated from an options model, so that names, limits and help have one source."""

import functools
import inspect
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from paracal._options import make_options
from paracal_common.checked_options import flag_name
from paracal_common.errors import InputError
from paracal_common.read_options import TextFile

Command = Callable[..., None]


def with_options(model: type[BaseModel], name: str = "options") -> Callable[[Command], Command]:
    """Replace a command's parameter `name` with one flag for each field of `model`.

    A tuple is one comma-separated value; one of any length may also be given several times.
    A field with `json_schema_extra={"env": True}` is also read from `PARACAL_<FIELD>`.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {}
            for field_name, field in model.model_fields.items():
                value = arguments.pop(field_name)
                if value is not None and value != []:
                    given[field_name] = _parse(field_name, field, value)
            command(**arguments, **{name: make_options(model, given, flags=True)})

        parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command, eval_str=True).parameters.values()
            if parameter.name != name
        ]
        parameters += [_parameter(*item) for item in model.model_fields.items()]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
        return wrapper

    return decorate


def _bare_type(field: FieldInfo) -> Any:
    kind: Any = field.annotation
    if get_origin(kind) in (Union, UnionType):
        kinds = [part for part in get_args(kind) if part is not NoneType]
        kind = kinds[0] if len(kinds) == 1 else str
    return get_args(kind)[0] if get_origin(kind) is Annotated else kind


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    kind, flag, text = _bare_type(field), flag_name(name), field.description or ""
    extra: Any = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    taken: Any = str
    metavar: Any = {int: "N", float: "X", TextFile: "FILE"}.get(kind, "TEXT")
    if kind is bool:
        taken, metavar = bool, None
        if field.default is not False:
            flag = f"{flag}/--no-{flag[2:]}"
    elif get_origin(kind) is Literal:
        metavar = "|".join(map(str, get_args(kind)))
    elif get_origin(kind) is tuple:
        repeats = ... in get_args(kind)
        taken = list[str] if repeats else str
        metavar = "LIST" if repeats else ",".join("X" * len(get_args(kind)))
    if not (field.is_required() or field.default is False or field.default in (None, (), "")):
        text += f" Default: {'on' if field.default is True else field.default}."
    option = typer.Option(
        flag,
        help=text,
        metavar=extra.get("metavar", metavar),
        show_default=False,
        envvar=f"PARACAL_{name.upper()}" if extra.get("env") else None,
    )
    annotation = Annotated[taken | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _parse(name: str, field: FieldInfo, value: Any) -> Any:
    kind = _bare_type(field)
    if get_origin(kind) is Literal:
        return {str(choice): choice for choice in get_args(kind)}.get(value, value)
    if get_origin(kind) is not tuple:
        return value
    if ... in get_args(kind):
        return [part.strip() for item in value for part in item.split(",") if part.strip()]
    parts = [part.strip() for part in value.split(",")]
    if len(parts) != len(get_args(kind)):
        raise InputError(
            f"{flag_name(name)}: give {len(get_args(kind))} values separated by commas, "
            f"not {value!r}. {field.description}"
        )
    return parts
