"""A LOFAR1 CalTable, with or without its header."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from paracal._compare.table import Input, Table
from paracal._export.trust import distrusted
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.files import InputFile
from paracal_common.inputs.lofar_layout import DUTCH_SLOTS, dutch_lba_antennas, known_field
from paracal_common.inputs.lofar_settings import BANDS, SUBBANDS, Receiver
from paracal_common.sky.earth import to_local

_ROW_BYTES = 16 * SUBBANDS
"""Of one RCU's entries."""
_STATION_RCUS = (96, 192)
_LARGEST_BYTES = 2**21
_PADDING = b"\r\n \t\x1a"
"""What editors and transfers leave at the end of a file."""
_HEADER = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*HeaderStart\b(.*?)[\r\n]HeaderStop[ \t]*(\r\n|\r|\n)", re.S
)
_ENTRY = re.compile(r"CalTableHeader\.(\S+?)[ \t]*=[ \t]*([^\r\n]*)")


def has_header(start: bytes) -> bool:
    return re.match(rb"(?:\xef\xbb\xbf)?\s*HeaderStart\b", start) is not None


def read_caltable(path: Path) -> Table:
    with path.open("rb") as file:
        content = file.read(_LARGEST_BYTES)
    values, body = {}, content
    if header := _HEADER.match(content):
        text = header[1].decode(errors="replace")
        values = {key: value.strip() for key, value in _ENTRY.findall(text)}
        body = content[header.end() :]
    n_rcus, spare = divmod(len(body), _ROW_BYTES)
    # paracal writes tables of any even width, but only a station's are safe from a cut.
    own = values.get("Calibration.Name", "").startswith("paracal")
    fits = n_rcus in _STATION_RCUS or (own and 0 < n_rcus < max(_STATION_RCUS) and not n_rcus % 2)
    if not fits or body[len(body) - spare :].strip(_PADDING):
        raise InputError(
            f"{path}: its {len(body):,} bytes of corrections are not {SUBBANDS} subbands of 96 or "
            "192 RCUs, so it is cut off or damaged. Copy it again, as a binary file."
        )
    correction = np.frombuffer(body, "<c16", SUBBANDS * n_rcus).reshape(SUBBANDS, n_rcus)
    # Tables mark what is not solved with exactly 1, though a reference RCU could have that too.
    blank = (correction == 1) & (own | (np.arange(n_rcus) > 1))
    blank |= (correction == 0) | ~np.isfinite(correction) | (correction == 1).all(axis=1)[:, None]
    with np.errstate(all="ignore"):
        gain = np.where(blank, np.nan, 1 / correction)
    receiver = _receiver(values, path.name)
    station = values.get("Observation.Station", "").upper()
    antenna_set = values.get("Observation.AntennaSet", "").upper() or None
    frequency_hz = east_north_m = sample_s = None
    if receiver:
        frequency_hz, sample_s = receiver.frequency_hz(np.arange(SUBBANDS)), 1 / receiver.clock_hz
        east_north_m = _positions(path, station, receiver.field, antenna_set, n_rcus)
        low, high = receiver.passband_hz
        gain[(frequency_hz < low) | (frequency_hz > high)] = np.nan
    return Table(
        name=str(path),
        kind="caltable",
        inputs=tuple(Input(None, "XY"[rcu % 2], rcu) for rcu in range(n_rcus)),
        frequency_hz=frequency_hz,
        gain=gain,
        station=station,
        antenna_set=antenna_set,
        east_north_m=east_north_m,
        sample_s=sample_s,
        poor=distrusted([values.get("Comment", "")]),
    )


def _receiver(values: dict[str, str], file_name: str) -> Receiver | None:
    """From the header's band or mode, or else from the file's name."""
    clock = 160 if values.get("Observation.Clock") == "160" else None
    places = (
        values.get("Observation.Band", ""),
        f"mode{values.get('Observation.Mode', '')}",
        file_name,
    )
    for text in places:
        for low, high in re.findall(r"(?<!\d)(\d{2,3})_(\d{2,3})(?!\d)", text):
            if mode := BANDS.get(f"{int(low)}_{int(high)}"):
                return Receiver(mode, clock)
        if named := re.search(r"mode_?([1-7])(?!\d)", text, re.IGNORECASE):
            return Receiver(int(named[1]), clock)
    return None


def _positions(
    path: Path, station: str, field: str, antenna_set: str | None, n_rcus: int
) -> Array | None:
    """Return (RCU, 2), if the station and its antenna set are known."""
    with suppress(InputError, LookupError):
        centre, earth_m = known_field(InputFile(path, str(path), None), station or None, field)
        antennas = np.arange(n_rcus // 2)
        if field == "LBA" and station[:2] in ("CS", "RS"):
            antennas = dutch_lba_antennas(antenna_set or "")
        if len(antennas) == DUTCH_SLOTS or n_rcus == 2 * len(antennas):
            antennas = antennas.repeat(2)
        if len(antennas) == n_rcus:
            return np.asarray(to_local(earth_m[antennas], centre)[1][:, :2])
    return None
