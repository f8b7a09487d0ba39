"""`paracal certs`."""

import os
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from paracal._certificates import trial_credentials
from paracal.cli._terminal import say
from paracal_common.errors import InputError, RunError
from paracal_common.system.atomic import atomic_output


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")],
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name or IP address that clients call; repeat it."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="Days until they expire.")] = 90,
    force: Annotated[
        bool, typer.Option("--force", help="Replace the files, and so the token, if they exist.")
    ] = False,
) -> None:
    """Make certificates for a center, its agents and an operator, and a token.

    They also suit loopback and the Kubernetes manifests. For lasting use, have your own
    authority issue certificates.
    """
    files = trial_credentials(host or [], days)
    # Unlike other outputs, even files of the same kind are kept, since they may be in use.
    for name in files:
        if os.path.lexists(folder / name) and not force:
            raise InputError(
                f"{folder / name}: exists, and may be in use. Choose another folder, or give "
                "--force to replace it."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunError(f"{folder}: could not be written ({error.strerror}).") from None
    # The files belong together, so none is put in place until all are written.
    with ExitStack() as stack:
        for name, content in files.items():
            scratch = stack.enter_context(atomic_output(folder / name))
            scratch.touch(0o644 if name.endswith(".crt") else 0o600, exist_ok=False)
            scratch.write_bytes(content)
    say(f"Wrote to {folder}: {', '.join(files)}")
    say(f"The certificates expire on {datetime.now(UTC) + timedelta(days):%F} (see --days).")
