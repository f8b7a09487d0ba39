"""Messages for the person at the terminal."""

import sys
from collections.abc import Sequence

from paracal_common.system.printable import printable


def say(message: str) -> None:
    """Write to standard error, which leaves standard output to results."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Plain, aligned columns on standard output, which scripts can cut."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
