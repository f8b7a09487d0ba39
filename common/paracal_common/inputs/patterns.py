"""Names and glob patterns under an agent's data folder."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from paracal_common.errors import InputError
from paracal_common.limits import MAX_INPUTS, MAX_NAME_LENGTH


def check_patterns(patterns: Sequence[str]) -> None:
    """Refuse any that could not name a file under a data folder."""
    if len(patterns) > MAX_INPUTS:
        raise InputError(f"{len(patterns)} inputs are more than the limit of {MAX_INPUTS}.")
    for pattern in patterns:
        if len(pattern) > MAX_NAME_LENGTH:
            raise InputError(f"{pattern[:60]}...: longer than the limit of {MAX_NAME_LENGTH}.")
        path = PurePosixPath(pattern)
        if path.is_absolute() or ".." in path.parts:
            raise InputError(
                f"{pattern}: leaves the agents' data folders. Give a name relative to them, "
                "without '..'."
            )
        if not path.parts or "\0" in pattern:
            raise InputError(f"{pattern!r} names no file. Give a name or a glob pattern.")


def is_glob(pattern: str) -> bool:
    return any(character in pattern for character in "*?[")


def part_matches(pattern: str, name: str) -> bool:
    """Match one level of a path. As in a shell, wildcards pass over hidden files."""
    hidden = name.startswith(".") and not pattern.startswith(".")
    return name == pattern or (not hidden and fnmatchcase(name, pattern))


def matches(pattern: str, name: str) -> bool:
    """`**` stands for any number of levels."""
    parts = PurePosixPath(name).parts
    reached = {0}
    for level in PurePosixPath(pattern).parts:
        if level == "**":
            reached = set(range(min(reached), len(parts) + 1))
        else:
            reached = {n + 1 for n in reached if n < len(parts) and part_matches(level, parts[n])}
        if not reached:
            return False
    return len(parts) in reached


def unmatched(patterns: Sequence[str], names: Iterable[str]) -> list[str]:
    """The patterns that match none of the names."""
    known = {str(PurePosixPath(name)) for name in names}
    return [
        pattern
        for pattern in patterns
        if str(PurePosixPath(pattern)) not in known
        and not (is_glob(pattern) and any(matches(pattern, name) for name in known))
    ]
