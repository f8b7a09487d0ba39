"""`paracal follow`."""

import logging
import math
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from paracal._follow.follower import Follower
from paracal._follow.places import Here, OnCenter, Place
from paracal._follow.results import open_results
from paracal.cli._connection import Connection
from paracal.cli._flags import with_options
from paracal.cli._force import Force
from paracal.cli._terminal import say
from paracal_center.job.spec import Monitor
from paracal_common.errors import InputError
from paracal_common.inputs.patterns import is_glob
from paracal_common.options import Options
from paracal_common.system.printable import printable
from paracal_common.system.settings import ResourceSettings

_SETTLE_S = 60.0
"""Longer than a recorder's usual integration, or its step from one subband to the next."""


class _Warnings(Monitor):
    def warn(self, warning: str) -> None:
        say(f"warning: {warning}")


@with_options(Connection, "connection")
@with_options(ResourceSettings, "resources")
@with_options(Options)
def command(
    *,
    patterns: Annotated[
        list[str],
        typer.Argument(
            metavar="PATTERN",
            help="Glob patterns, in quotes; with --center, under the agents' data folders.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="The folder to write in.")
    ],
    settle: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", help="A file or sweep is finished once unchanged for this long."
        ),
    ] = _SETTLE_S,
    once: Annotated[
        bool, typer.Option("--once", help="Stop when the files that are there now are done.")
    ] = False,
    allow_partial: Annotated[
        bool, typer.Option("--allow-partial", help="With --center: go on while an agent is down.")
    ] = False,
    force: Force = False,
    options: Options,
    resources: ResourceSettings,
    connection: Connection,
) -> None:
    """Calibrate each new file or finished sweep once, in this process or on a --center.

    FOLDER gets every solution, and the latest good one as latest.h5 and latest.html. Started again
    on the same FOLDER, it goes on where it stopped.
    """
    if not (math.isfinite(settle) and settle >= 0):
        raise InputError(f"--settle: give zero or more seconds, not {settle:g}.")
    if options.select_times or options.flag_times:
        raise InputError(
            "--select-times and --flag-times name the slots of one run. Use `paracal calibrate`."
        )
    monitor = _Warnings()
    if not once and not any(map(is_glob, patterns)):
        monitor.warn("No other file can match these names. Put a pattern in quotes: '*_xst.dat'.")
    logging.basicConfig(format="warning: %(message)s")
    # Unwind as on an error, so that no scratch file is left.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, before)
        results = stack.enter_context(open_results(output, force))
        place: Place
        if connection.center is None:
            place = Here(patterns, options, resources, results.holds)
        else:
            if resources.threads or resources.memory_limit:
                monitor.warn("--threads and --memory-limit do not reach a center's agents.")
            client = stack.enter_context(connection.client())
            place = OnCenter(patterns, options, client, allow_partial, monitor)
        settings = options.model_dump_json(exclude_unset=True) + " partial" * allow_partial
        follower = Follower(place, results, settings, settle, _print, monitor.warn)
        say(
            f"Following {' '.join(patterns)}. Files count as finished after {settle:g} s unchanged."
        )
        if once:
            raise typer.Exit(follower.run_once())
        follower.run_forever()


def _print(line: str) -> None:
    print(printable(line), flush=True)
