"""What an agent holds, for operators."""

from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version

from paracal_agent.local import LocalAgent
from paracal_api.v1.status_pb2 import AgentStatus, HeldFile
from paracal_common.errors import InputError
from paracal_common.inputs.files import size_of
from paracal_common.inputs.opening import open_input
from paracal_common.options import Options
from paracal_common.system.printable import printable

MOST_FILES = 1000


def describe_agent(agent: LocalAgent, patterns: Sequence[str], options: Options) -> AgentStatus:
    names = sorted({name for pattern in patterns for name in agent.folder.find(pattern)})
    return AgentStatus(
        version=version("paracal"),
        threads=agent.resources.threads,
        open_solves=agent.open_solves,
        held_bytes=agent.resources.held_bytes,
        files=[_describe_file(agent, name, options) for name in names[:MOST_FILES]],
        files_truncated=len(names) > MOST_FILES,
    )


def _describe_file(agent: LocalAgent, name: str, options: Options) -> HeldFile:
    file = HeldFile(name=printable(name))
    try:
        path = agent.folder.path(name)
        with suppress(OSError):
            file.size_bytes = size_of(path)
        listing = open_input(path, name, options, agent.folder.root).listing
    except InputError as error:
        file.problem = printable(str(error).removeprefix(f"{name}: "))
        return file
    file.format, file.station = listing.format, printable(listing.station.name)
    file.antennas = len(listing.station.antenna_names)
    file.times, file.subbands = listing.time_unix_s.shape
    file.min_frequency_hz = listing.frequency_hz.min()
    file.max_frequency_hz = listing.frequency_hz.max()
    return file
