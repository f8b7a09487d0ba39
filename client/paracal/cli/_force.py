"""The flag of every command that writes a file."""

from typing import Annotated

import typer

Force = Annotated[
    bool, typer.Option("--force", help="Replace the output even if it is another kind of file.")
]
