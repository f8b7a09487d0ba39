"""`paracal agents`."""

import json
import textwrap
from dataclasses import asdict
from typing import Annotated

import typer

from paracal._jobs import AgentInfo, HeldFile
from paracal.cli._connection import Connection
from paracal.cli._flags import with_options
from paracal.cli._terminal import print_table
from paracal_common.errors import RunError
from paracal_common.read_options import ReadOptions
from paracal_common.system.printable import printable

_PROBLEM_WIDTH = 80


@with_options(Connection, "connection")
@with_options(ReadOptions)
def command(
    *,
    patterns: Annotated[
        list[str] | None, typer.Argument(metavar="PATTERN", help="Only the files that match.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    options: ReadOptions,
    connection: Connection,
) -> None:
    """List a center's agents, whether they answer, and the files that they hold.

    Exit 1 if none answers.
    """
    with connection.client() as client:
        agents = client.agents(*patterns or (), **options.model_dump(exclude_unset=True))
    if as_json:
        print(json.dumps([asdict(agent) for agent in agents]))
    else:
        _print(agents)
    if all(agent.status is None for agent in agents):
        raise RunError("No agent answers. Check that they run, and the center's --agent.")


def _print(agents: list[AgentInfo]) -> None:
    for agent in agents:
        if (status := agent.status) is None:
            print(printable(f"{agent.name}: {agent.problem}"))
            continue
        print(
            printable(f"{agent.name}: paracal {status.version}, threads {status.threads}, "),
            f"open solves {status.open_solves}, {status.held_bytes / 1e6:.1f} MB in memory",
            sep="",
        )
        rows = [("", f.name, f"{f.size_bytes / 1e6:.1f} MB", _contents(f)) for f in status.files]
        print_table(rows)
        if status.files_truncated:
            print("  and more: give a pattern to narrow the list")


def _contents(file: HeldFile) -> str:
    if file.problem:
        return textwrap.shorten(file.problem, _PROBLEM_WIDTH, placeholder=" ...")
    return (
        f"{file.format} {file.station}".rstrip()
        + f": (time, subband, antenna) = ({file.times}, {file.subbands}, {file.antennas}), "
        + f"{file.min_frequency_hz / 1e6:.6g}-{file.max_frequency_hz / 1e6:.6g} MHz"
    )
