"""Whole-band calibration of radio telescope stations.

The names below are the public Python API. Each is imported on first use, to start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from paracal._calibrate import calibrate as calibrate
    from paracal_common.errors import InputError as InputError
    from paracal_common.errors import ParacalError as ParacalError
    from paracal_common.errors import RunError as RunError
    from paracal_common.inputs import Site as Site
    from paracal_common.observation import ListedSky as ListedSky
    from paracal_common.observation import Observation as Observation

_EXPORTS = {
    "InputError": "paracal_common.errors",
    "ListedSky": "paracal_common.observation",
    "Observation": "paracal_common.observation",
    "ParacalError": "paracal_common.errors",
    "RunError": "paracal_common.errors",
    "Site": "paracal_common.inputs",
    "calibrate": "paracal._calibrate",
}
__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'paracal' has no attribute {name!r}")
    return getattr(importlib.import_module(_EXPORTS[name]), name)


def __dir__() -> list[str]:
    return __all__
