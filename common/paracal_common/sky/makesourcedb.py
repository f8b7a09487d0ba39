"""Sky models in the makesourcedb (BBS) text format."""

import math
import re
from typing import NamedTuple

from paracal_common.errors import InputError
from paracal_common.text import number, numbered_lines

_DEFAULT_FORMAT = "Name, Type, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation"
_FORMAT_FIRST = re.compile(r"""["\s#]*format\s*=(.*)""", re.I)
_FORMAT_LAST = re.compile(r"""["\s#]*\((.*)\)\s*=\s*format["\s,;]*""", re.I)
_TOKEN = re.compile(r""""[^"]*"|(?<!\w)'[^']*'|\[[^\[\]]*\]|[^"'\[,;\s#]+|.""")
_SECONDS = r"(\d\d?(?:\.\d*)?(?:e[+-]?\d{1,3})?)"
"""LSMTool writes seconds near zero with an exponent."""
_SEXAGESIMAL = (
    (re.compile(rf"([+-]?)(\d{{1,3}}):(\d\d?)(?::{_SECONDS})?", re.ASCII), None),
    (re.compile(rf"([+-]?)(\d{{1,3}})\.(\d\d?)\.{_SECONDS}?", re.ASCII), 1.0),
    (re.compile(rf"([+-]?)(\d{{1,3}})h(\d\d?)m(?:{_SECONDS}s?)?", re.ASCII), 15.0),
    (re.compile(rf"([+-]?)(\d{{1,3}})d(\d\d?)m(?:{_SECONDS}s?)?", re.ASCII), 1.0),
)
_COLUMNS = re.compile(
    r"name|type|patch|ra|dec|[iquv]|referencefrequency|spectralindex|logarithmicsi|m(aj|in)oraxis"
    r"|orientation(isabsolute)?|rotationmeasure|polarizationangle|polarizedfraction"
    r"|referencewavelength|category|reftype|[iquv]shapelet|dummy\w*|"
)
_TRUTH = {"": True, "true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_MAX_SPECTRAL_TERMS = 16


class Component(NamedTuple):
    """One row: a point, or a Gaussian."""

    name: str
    patch: str
    ra_deg: float
    dec_deg: float
    flux_jy: float
    reference_hz: float
    spectral_terms: tuple[float, ...]
    logarithmic: bool
    major_deg: float
    """Full width at half maximum; zero for a point."""
    minor_deg: float
    orientation_deg: float
    """Of the major axis, from north through east."""


class _RowError(Exception):
    """What is wrong with a row, and what to do; the caller adds the file and line."""


def parse_sky_model(source: str, text: str) -> list[Component]:
    columns, marks = _columns(_DEFAULT_FORMAT)
    components = []
    for line_number, line in numbered_lines(text):
        try:
            if match := _FORMAT_FIRST.fullmatch(line) or _FORMAT_LAST.fullmatch(line):
                columns, marks = _columns(match[1])
                continue
            if line.lstrip(' \t"').startswith("#"):
                continue
            cells = [_unquoted(cell) for cell in _split(line, marks)]
            if any(cells[len(columns) :]):
                raise _RowError(
                    f"has more fields than the {len(columns)} of the format line. Check that "
                    "line, and write decimals with a point."
                )
            row = dict(columns) | {k: v for (k, _), v in zip(columns, cells, strict=False) if v}
            named = any(
                cell for (key, _), cell in zip(columns, cells, strict=False) if key == "name"
            )
            if named or (row["i"] and row.get("type") and any(cells[:2])):
                components.append(_component(row, line_number))
        except _RowError as error:
            raise InputError(f"{source}, line {line_number}: {error}") from None
    if not components:
        raise InputError(f"{source}: lists no source. Give a sky model in makesourcedb text.")
    return components


def _split(line: str, marks: str) -> list[str]:
    """Split at the marks that lie outside quotes and brackets, up to a comment."""
    cells: list[list[str]] = [[]]
    blank = True
    for token in _TOKEN.findall(line):
        if token == "#" and blank:
            break
        blank = token.isspace()
        if token not in marks:
            cells[-1].append(token)
        elif cells[-1] or " " not in marks:
            cells.append([])
    return ["".join(cell).strip() for cell in cells]


def _unquoted(cell: str) -> str:
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return cell[1:-1].strip() if quoted else cell


def _columns(format_line: str) -> tuple[list[tuple[str, str]], str]:
    """Each column's name and default, and the marks that separate fields."""
    if format_line.count('"') % 2:  # A spreadsheet has quoted the first cell, keyword and all.
        format_line = format_line.replace('"', "", 1)
    marks = max((",", ";", "\t", " \t"), key=lambda m: len(_split(format_line, m)[:5]))
    columns = []
    for cell in _split(format_line, marks):
        name, _, default = _unquoted(cell).partition("=")
        default = default.strip()
        default = default[5:] if default.lower().startswith("fixed") else default
        columns.append((name.strip().lower(), _unquoted(default)))
    while columns and not columns[-1][0]:
        columns.pop()
    for needed in ("Name", "Ra", "Dec", "I"):
        if needed.lower() not in dict(columns):
            raise _RowError(f"the format line has no column {needed}. Add it.")
    for name, _ in columns:
        if not _COLUMNS.fullmatch(name):
            raise _RowError(
                f"the format line has an unknown column {name[:40]!r}. Correct it, or call it "
                "dummy to skip it."
            )
    return columns, marks


def _component(row: dict[str, str], line_number: int) -> Component:
    kind = row.get("type", "POINT").upper()
    if kind not in ("POINT", "GAUSSIAN"):
        raise _RowError(
            f"the type is {kind[:40]!r}. Use POINT or GAUSSIAN, and check the format line."
        )
    if row.get("reftype", "").upper() not in ("", "J2000", "ICRS"):
        raise _RowError(f"RefType is {row['reftype'][:40]!r}. Give the position in J2000.")
    listed = row.get("spectralindex", "")
    words = re.findall(r"[^\s,;\[\]]+", listed)
    if len(words) > _MAX_SPECTRAL_TERMS or listed.count("[") > listed.count("]"):
        raise _RowError(f"write SpectralIndex as up to {_MAX_SPECTRAL_TERMS} numbers within [ ].")
    terms = tuple(_number("SpectralIndex", word) for word in words)
    reference_hz = _number("ReferenceFrequency", row.get("referencefrequency") or "0")
    if any(terms) and reference_hz < 1e5:
        raise _RowError("a spectral index needs its ReferenceFrequency. Give it in Hz.")
    logarithmic = _TRUTH.get(row.get("logarithmicsi", "").lower())
    if logarithmic is None:
        raise _RowError("LogarithmicSI is neither true nor false. Correct it.")
    shape = [
        _number(key, row.get(key.lower()) or "0") if kind == "GAUSSIAN" else 0.0
        for key in ("MajorAxis", "MinorAxis", "Orientation")
    ]
    if min(shape[:2]) < 0:
        raise _RowError("a Gaussian's axis is negative. Give full widths in arcseconds.")
    dec_deg = _angle_deg("Dec", row["dec"], 1.0)
    if abs(dec_deg) > 90:
        raise _RowError(f"Dec {row['dec']} is beyond the pole. Check the order of the columns.")
    return Component(
        name=row["name"] or f"line {line_number}",
        patch=row.get("patch", ""),
        ra_deg=_angle_deg("Ra", row["ra"], 15.0),
        dec_deg=dec_deg,
        flux_jy=_number("I", row["i"]),
        reference_hz=reference_hz if any(terms) else 1.0,
        spectral_terms=terms if any(terms) else (),
        logarithmic=logarithmic,
        major_deg=shape[0] / 3600,
        minor_deg=shape[1] / 3600,
        orientation_deg=shape[2],
    )


def _number(column: str, text: str) -> float:
    value = number(text)
    if value is None or abs(value) > 1e30:
        raise _RowError(f"{column} is {text[:40]!r}. Write a plain number with a decimal point.")
    return value


def _angle_deg(column: str, text: str, degrees_per_colon_unit: float) -> float:
    """The sign is read apart from the degrees, so that -00.30.00 is negative."""
    word = text.lower().replace(" ", "")
    value = None
    for pattern, unit in _SEXAGESIMAL:
        if (match := pattern.fullmatch(word)) and int(match[3]) < 60 >= float(match[4] or 0):
            size = int(match[2]) + int(match[3]) / 60 + float(match[4] or 0) / 3600
            value = (-size if match[1] == "-" else size) * (unit or degrees_per_colon_unit)
    if word.endswith(("deg", "rad")) and (bare := number(word[:-3])) is not None:
        value = bare if word.endswith("deg") else math.degrees(bare)
    if number(word) == 0:
        value = 0.0
    elif number(word) is not None:
        raise _RowError(
            f"{column} {text} has no unit, and programs differ on what that means. Write "
            f"{text}deg or {text}rad."
        )
    if value is None or abs(value) > 360:
        raise _RowError(
            f"{column} is {text[:40]!r}. Write Ra as hh:mm:ss.s and Dec as +dd.mm.ss.s, or "
            "either as a number followed by deg or rad."
        )
    return value
