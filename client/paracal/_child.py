"""A service that another paracal process started, and that must not outlive it.

`python -m paracal._child ARGUMENT...` runs that command until standard input closes. The command
`worker THREADS MEMORY_LIMIT` is an agent for its parent alone, which reads the parent's own files.
"""

import os
import sys
import threading
from pathlib import Path


def _exit_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os._exit(0)


def _work(threads: str, memory_limit: str) -> None:
    from paracal_agent.folders import OwnFiles
    from paracal_agent.server import AgentSettings, serve_agent

    values = {"threads": threads, "memory_limit": memory_limit or None, "log_level": "error"}
    settings = AgentSettings.model_validate(values | {"listen": "127.0.0.1:0", "data": Path()})
    serve_agent(settings, OwnFiles())


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if sys.argv[1] == "worker":
        _work(*sys.argv[2:])
    else:
        from paracal.cli import main

        main()
