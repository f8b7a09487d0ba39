"""`paracal certs`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from paracal._certificates import trial_credentials
from paracal.cli._terminal import say
from paracal_common.errors import InputError, RunError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")],
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name or IP address that clients call; repeat it."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they are valid.")] = 90,
) -> None:
    """Make certificates for a center, its agents and an operator, and a token.

    They also suit loopback and the Kubernetes manifests. For lasting use, have your own
    authority issue certificates.
    """
    files = trial_credentials(host or [], days)
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name}: exists, and may be in use. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).touch(0o644 if name.endswith(".crt") else 0o600, exist_ok=False)
            (folder / name).write_bytes(content)
    except OSError as error:
        raise RunError(f"{folder}: could not be written ({error.strerror}).") from None
    say(f"Wrote to {folder}: {', '.join(files)}")
