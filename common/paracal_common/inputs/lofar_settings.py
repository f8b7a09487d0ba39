"""How a LOFAR station was set up: from flags, a header file and the file's name, in that order."""

import os
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs.files import InputFile
from paracal_common.model.listing import Pointing
from paracal_common.read_options import ReadOptions
from paracal_common.text import numbered_lines

SUBBANDS = 512
UNPOINTED = (
    "whole HBA tiles are assumed, and where they point is not known. Give --pointing, or "
    "--hba-elements if one element of each tile was on."
)
HBA_TILE_M = 5.0
BANDS = {"10_90": 3, "30_90": 4, "110_190": 5, "170_230": 6, "210_250": 7}
"""The receiver mode of each band; on the outer LBA inputs, the first two are modes 1 and 2."""
_ANTENNA_SET = (
    r"LBA_(?:INNER|OUTER|SPARSE_EVEN|SPARSE_ODD|X|Y)|HBA(?:_(?:ZERO|ONE|DUAL|JOINED))?(?:_INNER)?"
)
_STAMP = re.compile(r"(?<!\d)\d{8}[_T]\d{6}(?!\d)")
_STATION = r"(?!SB)[A-Z]{2}\d{3}"

_IN_NAME = {
    "station": rf"({_STATION})(?:[LH]BA\d?)?",
    "antenna_set": rf"({_ANTENNA_SET})",
    "rcu_mode": r"(?:RCU_?MODE|MODE|SPW|RCU)_?([1-7])",
    "subband": r"(?:SB|SUBBAND)_?(\d{1,3})",
    "integration": r"INT(\d{1,5})",
}
_IN_HEADER = {
    "antenna_set": r"--ANTENNASET[= ]\s*(\w+)",
    "rcu_mode": r"--(?:RCU)?MODE[= ]\s*([1-7])\b",
    "band": r"--BAND[= ]\s*0?(\d+_\d+)",
    "subband": r"--XCSUBBAND[= ]\s*(\d{1,9})",
    "integration": r"--INTEGRATION[= ]\s*(\d{1,5})",
    "clock": r"--CLOCK[= ]\s*(160|200)",
    "beam": r"--ANADIR[= ]\s*([-+.\d]{1,30},[-+.\d]{1,30},\w+)",
}


@dataclass(frozen=True)
class Receiver:
    mode: int
    clock_mhz: int | None = None
    """Only the LBA has a choice."""

    @property
    def field(self) -> str:
        return "LBA" if self.mode <= 4 else "HBA"

    @property
    def clock_hz(self) -> float:
        return 1e6 * {5: 200, 6: 160, 7: 200}.get(self.mode, self.clock_mhz or 200)

    @property
    def subband_width_hz(self) -> float:
        return self.clock_hz / (2 * SUBBANDS)

    @property
    def passband_hz(self) -> Array:
        band = list(BANDS)[self.mode - 1 if self.mode <= 2 else self.mode - 3]
        return np.array([1e6 * int(edge) for edge in band.split("_")])

    def frequency_hz(self, subband: Array) -> Array:
        zones_below = {5: 1, 6: 2, 7: 2}.get(self.mode, 0)
        return np.asarray((zones_below * SUBBANDS + subband) * self.subband_width_hz)


@dataclass(frozen=True)
class Settings:
    station: str | None
    antenna_set: str | None
    receiver: Receiver
    subband: int | None
    integration_s: float
    stamp_unix_s: float
    pointing: Pointing | None
    warnings: tuple[str, ...]


def station_in(text: str) -> str | None:
    """A station's name within a file's name or a comment."""
    return _find(text, _IN_NAME["station"])


def _find(text: str, pattern: str) -> str | None:
    match = re.search(rf"(?<![A-Z\d]){pattern}(?![A-Z\d])", text.upper(), re.ASCII)
    return match and match[1]


def read_settings(file: InputFile, options: ReadOptions) -> Settings:
    stamp = _STAMP.search(file.path.name)
    stamp_unix_s = _unix_s(file, stamp and stamp[0])
    name = {key: _find(file.path.name, pattern) for key, pattern in _IN_NAME.items()}
    header = _header(file, stamp[0] if stamp else "")
    warnings = []

    def setting(key: str, kind: Any) -> Any:
        flag = f"--{key.replace('_', '-')}"
        places = {flag: getattr(options, key), "the header file": header.get(key)}
        places["the file's name"] = name.get(key)
        stated = [(place, kind(value)) for place, value in places.items() if value is not None]
        for place, value in stated[1:]:
            if value != stated[0][1] and (key, value) != ("antenna_set", str(stated[0][1])[:3]):
                warnings.append(
                    f"{stated[0][0]} ({stated[0][1]}) overrides {place}, which gives {value} as "
                    f"the {key.replace('_', ' ').replace('rcu', 'RCU')}."
                )
        return stated[0][1] if stated else None

    antenna_set = setting("antenna_set", lambda text: text.strip().upper().replace("-", "_"))
    if antenna_set is not None and not re.fullmatch(_ANTENNA_SET, antenna_set):
        raise file.error(
            f"{antenna_set!r} is not an antenna set. Give --antenna-set LBA_INNER, LBA_OUTER, "
            "LBA_SPARSE_EVEN, LBA_SPARSE_ODD, LBA_X, LBA_Y, HBA_JOINED, HBA_ZERO, HBA_ONE or "
            "HBA_DUAL."
        )
    if header.get("rcu_mode") is None and (mode := BANDS.get(header.get("band") or "")):
        header["rcu_mode"] = str(mode - 2 if mode <= 4 and antenna_set == "LBA_OUTER" else mode)
    mode = setting("rcu_mode", int)
    if mode and antenna_set and not antenna_set.startswith(Receiver(mode).field):
        if (options.rcu_mode is None) == (options.antenna_set is None):
            raise file.error(
                f"receiver mode {mode} does not go with antenna set {antenna_set}. Correct "
                "--rcu-mode or --antenna-set."
            )
        warnings.append(f"mode {mode} does not go with {antenna_set}; the flag is followed.")
        mode, antenna_set = options.rcu_mode, None if options.rcu_mode else antenna_set
    if mode is None and antenna_set and antenna_set.startswith("LBA"):
        mode = 1 if antenna_set == "LBA_OUTER" else 3
    if mode is None:
        raise file.error(
            "neither its name nor a header file gives the receiver mode. Give --rcu-mode, or "
            "--antenna-set for a Dutch station's LBA."
        )
    station = setting("station", lambda text: station_in(text) or text.strip().upper())
    receiver = Receiver(mode, setting("clock", int))
    subband, integration_s = setting("subband", int), setting("integration", float) or 1.0
    pointing = tile_pointing(options) or _beam(header.get("beam"))
    return Settings(
        station,
        antenna_set,
        receiver,
        subband,
        integration_s,
        stamp_unix_s,
        pointing,
        tuple(warnings),
    )


def tile_pointing(options: ReadOptions) -> Pointing | None:
    return options.pointing and Pointing(*options.pointing, HBA_TILE_M)


def _beam(direction: str | None) -> Pointing | None:
    """`beamctl` takes two angles in radians, and a frame or a body."""
    *angles, frame = (direction or "").split(",")
    if frame == "SUN":
        return Pointing(0.0, 0.0, HBA_TILE_M, sun=True)
    try:
        ra, dec = np.degrees([float(angle) for angle in angles]).tolist()
    except ValueError:
        return None
    return Pointing(ra, dec, HBA_TILE_M) if frame == "J2000" else None


def _unix_s(file: InputFile, stamp: str | None) -> float:
    try:
        moment = datetime.strptime((stamp or "").replace("T", "_"), "%Y%m%d_%H%M%S")
    except ValueError:
        raise file.error(
            "its name has no valid time, and the file holds none. Name it as the station does, "
            "in UTC: YYYYMMDD_HHMMSS_xst.dat or YYYYMMDD_HHMMSS_acc_512x192x192.dat."
        ) from None
    return moment.replace(tzinfo=UTC).timestamp()


def _header(file: InputFile, stamp: str) -> dict[str, str | None]:
    """What the commands in iLiSA's header file say. The last of a kind was the one in force."""
    kind = "acc" if "acc" in file.path.name.lower() else "xst"
    for name in (f"{file.path.stem}.h", f"{stamp}_{kind}.h"):
        path = file.path.with_name(name)
        if os.path.lexists(path):
            text = InputFile(path, f"{file.name}: its header file {name}", file.root).text()
            commands = " ".join(line.partition("#")[0] for _, line in numbered_lines(text)).upper()
            found = {k: re.findall(p, commands, re.ASCII) for k, p in _IN_HEADER.items()}
            return {key: values[-1] for key, values in found.items() if values}
    return {}
