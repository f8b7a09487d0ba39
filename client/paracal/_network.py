"""Services as child processes on loopback."""

import os
import secrets
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from paracal_common.errors import RunError
from paracal_common.system.cores import ONE_BLAS_THREAD, available_cores
from paracal_common.system.settings import ResourceSettings

_START_SECONDS = 300


@contextmanager
def local_network(folders: Sequence[Path]) -> Iterator[str]:
    """Run a center, and an agent for each folder. Yield the center's address."""
    quiet = ["--listen", "127.0.0.1:0", "--log-level", "error"]
    threads = _shares(len(folders))
    with ExitStack() as stack:
        state = stack.enter_context(tempfile.TemporaryDirectory(prefix="paracal-"))
        agents = [
            stack.enter_context(_child(["agent", f"--data={folder}", f"--threads={share}", *quiet]))
            for folder, share in zip(folders, threads, strict=True)
        ]
        flags = [f"--agent={_address(agent)}" for agent in agents]
        yield _address(stack.enter_context(_child(["center", f"--state={state}", *flags, *quiet])))


@contextmanager
def workers(count: int, resources: ResourceSettings) -> Iterator[tuple[Iterator[str], str]]:
    """Run agents that read this process's own files. Yield their addresses, which come as they
    start, and the token that keeps the machine's other users out."""
    token, limit = secrets.token_urlsafe(32), str(int(resources.memory_limit or 0) or "")
    with ExitStack() as stack:
        children = [
            stack.enter_context(_child(["worker", str(resources.threads or share), limit], token))
            for share in _shares(count)
        ]
        yield map(_address, children), token


def _shares(count: int) -> list[int]:
    """Equal ones, since each agent is dealt an equal part of the band."""
    return [max(available_cores() // count, 1)] * count


@contextmanager
def _child(arguments: list[str], token: str = "") -> Iterator[subprocess.Popen[bytes]]:
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("PARACAL_")}
    try:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "paracal._child", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"GRPC_VERBOSITY": "NONE", **inherited, **ONE_BLAS_THREAD, "PARACAL_TOKEN": token},
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
    except OSError as error:
        raise RunError(f"Could not start a process ({error.strerror}). Use fewer agents.") from None
    with child:
        try:
            yield child
        finally:
            child.kill()


def _address(child: subprocess.Popen[bytes]) -> str:
    assert child.stdout is not None
    ready = select.poll()
    ready.register(child.stdout, select.POLLIN)
    line = child.stdout.readline().decode() if ready.poll(_START_SECONDS * 1000) else ""
    if not line.startswith("listening on "):
        raise RunError("A service process did not start. Any message of its own is above.")
    return line.split()[-1]
