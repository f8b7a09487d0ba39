"""Internal: the command line. Only the chosen command's module is imported, to start quickly.

Each module exposes `command`: a function with typer's annotations, or a `typer.Typer` group.
"""

import atexit
import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Annotated

import typer

from paracal.cli._terminal import say
from paracal_common.errors import InputError, RunError
from paracal_common.system.cores import ONE_BLAS_THREAD

COMMANDS = {
    "calibrate": "Solve for a station's gains.",
    "follow": "Calibrate new files and sweeps as they are recorded.",
    "inspect": "Say what a file holds and which calibrators are up.",
    "export": "Write a solution as a CalTable, H5parm, calh5 or calfits.",
    "report": "Write a solution's HTML report.",
    "compare": "Say what changed between two solutions, CalTables or H5parms.",
    "demo": "Calibrate the paper's scenario over gRPC.",
    "simulate": "Write a simulated observation and its truth.",
    "bound": "Compute Cramér-Rao bounds.",
    "study": "Reproduce the paper's experiments.",
    "agent": "Serve a folder of covariances to a center.",
    "center": "Run a fusion center.",
    "jobs": "Submit and manage jobs on a center.",
    "agents": "List a center's agents and what they hold.",
    "health": "Ask a center or an agent whether it is serving.",
    "certs": "Make certificates and a token for a trial of TLS.",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"paracal {version('paracal')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Whole-band calibration of LOFAR, SKA-Low and NenuFAR stations.

    Exit status: 0 done, 1 could not finish, 2 bad input or usage, 3 solved but not to be trusted
    (for compare: a change that matters).
    """


def _build_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        rich_markup_mode=None,
        add_completion=False,
        pretty_exceptions_enable=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        if name != chosen:
            app.command(name, short_help=summary)(lambda: None)
            continue
        command = importlib.import_module(f"{__name__}.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=summary)
        else:
            app.command(name, short_help=summary)(command)
    return app


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many lasting objects and no garbage. Spare the collector them, then and at
    exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    whole_process = arguments is None
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.update(ONE_BLAS_THREAD)
    if whole_process:
        # Threads return from NumPy every few microseconds, and would each wait 5 ms for their turn.
        sys.setswitchinterval(2e-4)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot print is spelt out, as on standard error.
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # It would search every package.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        with _without_collecting() if whole_process else nullcontext():
            app = _build_app(arguments)
        app(arguments, prog_name="paracal")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except UnicodeEncodeError as error:
        say(f"error: {error.object[:80]!a} is not UTF-8 text, so it cannot be sent. Retype it.")
        sys.exit(2)
    except RunError as error:
        say(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        say(f"error: {error}. Check the disk, its free space and its permissions.")
        sys.exit(1)
    except MemoryError:
        say("error: out of memory. Set --memory-limit, or use more agents.")
        sys.exit(1)
