"""The map of the diffuse sky that a job names."""

import threading
from functools import lru_cache
from pathlib import Path

from paracal_agent.folders import Folder
from paracal_common.errors import InputError
from paracal_common.sky.survey_map import SkyMap, builtin_map, read_map

# Templates are cached by the map's identity, so all threads must get the same object.
_LOADING = threading.Lock()


def load_map(folder: Folder, name: str | None) -> SkyMap:
    with _LOADING:
        if name in (None, "builtin"):
            return builtin_map()
        assert name is not None
        path = folder.path(name)
        try:
            status = path.stat()
        except (OSError, ValueError):
            raise InputError(
                f"{name}: there is no such sky map. Give builtin, none, or a HEALPix FITS file; on "
                "a network, one under every agent's data folder."
            ) from None
        return _read(path, name, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=2)
def _read(path: Path, name: str, *version: int) -> SkyMap:
    return read_map(path, name)
