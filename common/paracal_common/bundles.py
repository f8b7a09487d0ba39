"""Internal dataclasses that hold arrays."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def bundle(cls: type[T]) -> type[T]:
    """A dataclass that equals only itself, as `==` on arrays has no one answer.

    Only the type checker keeps it frozen. Generating the methods of a frozen dataclass takes a
    millisecond, and a calibration loads about a hundred.
    """
    cls.__doc__ = cls.__doc__ or cls.__name__  # Or one is made from the signature, slowly.
    cls.__repr__ = _describe  # type: ignore[method-assign]
    return dataclass(cls, eq=False, repr=False)


def _describe(self: Any) -> str:
    values = ", ".join(f"{each.name}={getattr(self, each.name)!r}" for each in fields(self))
    return f"{type(self).__name__}({values})"
