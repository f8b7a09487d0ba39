"""Messages for the person at the terminal."""

import sys

from paracal_common.printable import printable


def say(message: str) -> None:
    """Write to standard error, which leaves standard output to results."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)
