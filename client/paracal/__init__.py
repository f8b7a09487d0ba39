"""Whole-band calibration of radio telescope stations.

The names below are the public Python API. Each is imported on first use, to start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from paracal._calibrate import calibrate as calibrate
    from paracal._client import Client as Client
    from paracal._compare.command import compare as compare
    from paracal._export.caltable import export_caltable as export_caltable
    from paracal._export.h5parm import export_h5parm as export_h5parm
    from paracal._export.trust import ExportWarning as ExportWarning
    from paracal._export.uvcal import export_calfits as export_calfits
    from paracal._export.uvcal import export_calh5 as export_calh5
    from paracal._jobs import AgentInfo as AgentInfo
    from paracal._jobs import Job as Job
    from paracal._report.page import write_report as write_report
    from paracal_common.errors import InputError as InputError
    from paracal_common.errors import ParacalError as ParacalError
    from paracal_common.errors import RunError as RunError
    from paracal_common.model.listing import Site as Site
    from paracal_common.model.observation import ListedSky as ListedSky
    from paracal_common.model.observation import Observation as Observation
    from paracal_common.solution.file import read_solution as read_solution
    from paracal_common.solution.file import write_solution as write_solution
    from paracal_common.solution.whole import Solution as Solution

_EXPORTS = {
    "AgentInfo": "paracal._jobs",
    "Client": "paracal._client",
    "ExportWarning": "paracal._export.trust",
    "InputError": "paracal_common.errors",
    "Job": "paracal._jobs",
    "ListedSky": "paracal_common.model.observation",
    "Observation": "paracal_common.model.observation",
    "ParacalError": "paracal_common.errors",
    "RunError": "paracal_common.errors",
    "Site": "paracal_common.model.listing",
    "Solution": "paracal_common.solution.whole",
    "calibrate": "paracal._calibrate",
    "compare": "paracal._compare.command",
    "export_calfits": "paracal._export.uvcal",
    "export_calh5": "paracal._export.uvcal",
    "export_caltable": "paracal._export.caltable",
    "export_h5parm": "paracal._export.h5parm",
    "read_solution": "paracal_common.solution.file",
    "write_report": "paracal._report.page",
    "write_solution": "paracal_common.solution.file",
}
__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'paracal' has no attribute {name!r}")
    return getattr(importlib.import_module(_EXPORTS[name]), name)


def __dir__() -> list[str]:
    return __all__
