"""Users' text made safe for terminals and logs."""

from collections.abc import Iterable

from paracal_common.errors import InputError


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot move the cursor or forge a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def is_utf8(text: str) -> bool:
    """False for a name with stray bytes, which no message between processes can hold."""
    return text.encode(errors="replace").decode() == text


def check_sendable(names: Iterable[str]) -> None:
    for name in names:
        if not is_utf8(name):
            raise InputError(
                f"{printable(name)}: a name must be UTF-8 to be sent between processes. Rename it."
            )
