"""Antenna positions from a text or CSV table."""

import csv
import re
from collections import Counter
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.errors import InputError
from paracal_common.inputs.files import text_of
from paracal_common.inputs.matrices import check_sizes
from paracal_common.inputs.placing import place_on_earth
from paracal_common.limits import MAX_ANTENNAS
from paracal_common.model.listing import Station
from paracal_common.read_options import ReadOptions, TextFile
from paracal_common.sky.earth import near_surface
from paracal_common.text import number, numbered_lines

_HEADINGS = {
    "east": "e|east|easting",
    "north": "n|north|northing",
    "up": "u|up|h|height|alt|altitude|elevation",
    "x": "x",
    "y": "y",
    "z": "z",
    "name": "name|antenna ?name|ant ?name|label",
    "index": "idx|index",
    "id": "id|no|nr|number|(antenna|ant) ?(id|no|nr|number)?",
    "flagged": "flag|flagged|flags|bad",
    "rotation": "(rotation|rot)( angle)?( deg| degrees)?",
}
_IN_OTHER_UNITS = r"(e|n|east|north|x|y|rot|rotation)[ _]?[(\[]\w+[)\]]|rot(ation)?[ _]rad(ians)?"
_TITLE_LINES = 20
_MAX_LINES = 8 * MAX_ANTENNAS
_METRES_IN = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
_METRES_IN |= {"feet": 0.3048, "millimetres": 0.001, "centimetres": 0.01, "kilometres": 1000.0}
_METRES_IN |= {name.replace("tres", "ters"): size for name, size in _METRES_IN.items()}
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[mK]")
_TRUE = {"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "waar", "vrai", "ja"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "", "falsch", "onwaar", "faux", "nee", "nein"}
_ADVICE = "Give one antenna a line, under the headings: name E N U (metres)."

_Row = tuple[int, list[str]]


@bundle
class AntennaTable:
    """Antennas in the correlator's order."""

    source: str
    names: tuple[str, ...] | None
    position_m: Array
    """(antenna, 3): east, north and up, or else geocentric. Zero if a flagged antenna has none."""
    flagged: Array
    rotation_deg: tuple[float, ...] = ()
    """The distinct rotations of the antennas that are not flagged, commonest first."""

    def take(self, antennas: Array) -> "AntennaTable":
        names = self.names and tuple(self.names[antenna] for antenna in antennas)
        return replace(
            self, names=names, position_m=self.position_m[antennas], flagged=self.flagged[antennas]
        )

    def place(self, station: Station, data_name: str, options: ReadOptions) -> Station:
        """Give these positions to the antennas of a file."""
        if len(self.position_m) != len(station.antenna_names):
            raise InputError(
                f"{self.source}: lists {len(self.position_m)} antennas, but {data_name} holds "
                f"{len(station.antenna_names)}. List every antenna, in the correlator's order."
            )
        station = replace(
            station,
            antenna_names=self.names or station.antenna_names,
            antenna_enu_m=self.position_m,
            flagged=self.flagged if station.flagged is None else self.flagged | station.flagged,
        )
        if near_surface(self.position_m).any():
            return place_on_earth(station, self.position_m, options, self.source)
        return station


def read_antenna_table(file: TextFile, root: Path | None) -> AntennaTable:
    return parse_antenna_table(file.name, text_of(file, root))


@lru_cache(maxsize=2)
def parse_antenna_table(source: str, text: str) -> AntennaTable:
    """Read a table with headings, or one whose columns are `[index] [name] E N U`."""
    lines = numbered_lines(_COLOUR_CODE.sub("", text))
    if len(lines) > _MAX_LINES:
        raise InputError(f"{source}: is past the limit of {_MAX_LINES} lines. {_ADVICE}")
    try:
        splits = [[(at, _split(line, mark)) for at, line in lines] for mark in "\t;|, "]
    except csv.Error as error:
        raise InputError(f"{source}: is not a table ({error}). {_ADVICE}") from error
    rows = max(splits, key=lambda rows: sum(_is_data(cells) for _, cells in rows))
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{source}: has no line with three coordinates. {_ADVICE}")
    columns, scale, start = _find_headings(source, rows, first)
    body = [row for row in rows[start if columns else first :] if not _is_remark(row[1])]
    body = [row for row in body if not (start and row[1] == rows[start - 1][1])]
    check_sizes(source, antennas=len(body))
    if columns:
        columns = _under_headings(source, columns, rows[start - 1][1], body)
    else:
        columns = _unheaded_columns(source, rows[first][1], body)
    body = _in_index_order(source, body, columns.get("index"))
    axes = ("east", "north", "up") if "east" in columns else ("x", "y", "z")
    flagged = np.array([_flag(source, row, columns.get("flagged")) for row in body])
    position = np.zeros((len(body), 3))
    for axis, key in enumerate(axes):
        if key in columns:
            position[:, axis] = [
                _coordinate(source, row, columns[key], needed=not bad)
                for row, bad in zip(body, flagged, strict=True)
            ]
            position[:, axis] *= scale.get(key, 1.0)
    names = None
    if (named := columns.get("name", columns.get("id"))) is not None:
        names = tuple(_cell(row, named) or str(i) for i, row in enumerate(body))
    rotations: Counter[float] = Counter()
    if (turn := columns.get("rotation")) is not None:
        stated = (row for row, bad in zip(body, flagged, strict=True) if not bad)
        rotations.update(_coordinate(source, row, turn) % 360 for row in stated if _cell(row, turn))
    commonest = tuple(rotation for rotation, _ in rotations.most_common())
    return AntennaTable(source, names, position, flagged, commonest)


def _split(line: str, mark: str) -> list[str]:
    if mark == " ":
        line = re.sub(r"(?<!\s)\s+(?=[(\[]\w+[)\]])", "", line.strip().replace("\t", " "))
    cells = [
        cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    ]
    remarks = (i for i, cell in enumerate(cells) if i > 2 and cell.startswith("#"))
    return cells[: next(remarks, None)] if mark == " " else cells


def _value(cell: str) -> float | None:
    """Commas that separate cells are gone by now, so one that is left is a decimal comma."""
    return number(cell.removeprefix("'").removesuffix("m").replace(",", ".").replace("\u2013", "-"))


def _is_remark(cells: list[str]) -> bool:
    return not any(cells) or cells[0].startswith(("#", "%", "//"))


def _is_data(cells: list[str]) -> bool:
    return not _is_remark(cells) and sum(_value(cell) is not None for cell in cells) >= 3


def _find_headings(
    source: str, rows: list[_Row], first: int
) -> tuple[dict[str, int], dict[str, float], int]:
    """Each heading's column and unit, and the index of the row after them."""
    # A title that holds numbers can pass for the `first` row of data.
    for at in (*reversed(range(first)), *range(first, min(len(rows), first + _TITLE_LINES))):
        cells = rows[at][1]
        if cells[:1] in (["#"], ["%"]):
            cells = cells[1:]
        columns: dict[str, int] = {}
        scale: dict[str, float] = {}
        misread = ""
        for column, cell in enumerate(cells):
            words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())
            unit = next((_METRES_IN[word] for word in words if word in _METRES_IN), 1.0)
            filler = {
                *_METRES_IN,
                "metre",
                "metres",
                "meter",
                "meters",
                "in",
                "pos",
                "position",
                "offset",
            }
            filler |= {"ecef", "itrf", "etrs", "enu"}
            heading = " ".join(word for word in words if word not in filler)
            if re.fullmatch(_IN_OTHER_UNITS, cell, re.I) and not _is_heading(heading):
                misread = misread or cell
            for key, pattern in _HEADINGS.items():
                if re.fullmatch(pattern, heading) and key not in columns:
                    columns[key], scale[key] = column, unit
        if misread and len(cells) >= len(rows[first][1]) - 1 and not _is_remark(cells):
            raise InputError(
                f"{source}: the unit in the heading {misread[:40]!r} is not known. Give positions "
                "in metres, and rotations in degrees."
            )
        if {"east", "north"} <= columns.keys() or {"x", "y"} <= columns.keys():
            for key, other in (("up", "z"), ("z", "up")):
                if key not in columns and other in columns:
                    columns[key], scale[key] = columns[other], scale[other]
            if "north" not in columns:
                columns.pop("east", None)
            unknown = [c for i, c in enumerate(cells) if c and i not in columns.values()]
            if "up" not in columns and unknown:
                raise InputError(f"{source}: is {unknown[-1][:40]!r} the height? {_ADVICE}")
            below = rows[at + 1] if at + 1 < len(rows) else (0, [])
            units = {key: _cell(below, column).strip("()[]") for key, column in columns.items()}
            if units.get("east", units.get("x")) in _METRES_IN:
                return columns, {k: _METRES_IN.get(u, 1.0) for k, u in units.items()}, at + 2
            return columns, scale, at + 1
    return {}, {}, 0


def _is_heading(words: str) -> bool:
    return any(re.fullmatch(pattern, words) for pattern in _HEADINGS.values())


def _under_headings(
    source: str, columns: dict[str, int], headings: list[str], body: list[_Row]
) -> dict[str, int]:
    """pandas and R give their row numbers no heading. Any other spare number is a doubt."""
    count = len(headings) - (headings[:1] in (["#"], ["%"]))
    wider = [row for row in body if _has_spare_number(row[1], max(columns.values()) + 1, count)]
    firsts, first = {row[1][0] for row in body}, min(columns, key=columns.__getitem__)
    numbered = any(firsts == {str(n + start) for n in range(len(body))} for start in (0, 1))
    numbered &= columns[first] == 0 and first not in ("index", "id")
    if numbered and all(any(x[1][count:]) for x in body):
        named = first != "name" or all(_value(_cell(row, 1)) is None for row in body)
        if (
            named
            and not any(any(row[1][count + 1 :]) for row in body)
            and (wider or first == "name")
        ):
            return {key: column + 1 for key, column in columns.items()}
    if wider:
        raise InputError(f"{source}, line {wider[0][0]}: has more columns than headings. {_ADVICE}")
    return columns


def _has_spare_number(cells: list[str], known: int, headed: int) -> bool:
    """A number after the words of a remark belongs to the remark."""
    before_words = list(takewhile(lambda cell: not cell or _value(cell) is not None, cells[known:]))
    return any(before_words[headed - known :])


def _unheaded_columns(source: str, cells: list[str], body: list[_Row]) -> dict[str, int]:
    kinds = "".join("n" if _value(c) is not None else "t" if c else "-" for c in cells).rstrip("-")
    match = re.fullmatch(r"-*(?P<index>n)?(?P<name>t)?(?P<east>n)nn(?P<flagged>t)?", kinds)
    if match is None or (
        match["index"] and not all(_cell(row, match.start("index")).isdecimal() for row in body)
    ):
        raise InputError(f"{source}: without headings, its columns are ambiguous. {_ADVICE}")
    columns = {key: match.start(key) for key, found in match.groupdict().items() if found}
    if "index" in columns and "name" not in columns:
        columns["id"] = columns["index"]
    columns.pop("index", None)
    for line, others in body:
        if any(others[len(kinds) :]):
            raise InputError(f"{source}, line {line}: has more columns than the first. {_ADVICE}")
    return columns | {"north": columns["east"] + 1, "up": columns["east"] + 2}


def _in_index_order(source: str, body: list[_Row], column: int | None) -> list[_Row]:
    """Undo a spreadsheet's sorting, where an index column says what the order was."""
    if column is None:
        return body
    index = [_coordinate(source, row, column) for row in body]
    if len(set(index)) < len(index):
        line = next(row[0] for i, row in enumerate(body) if index[i] in index[:i])
        raise InputError(f"{source}, line {line}: repeats an index. List each antenna once.")
    return [body[i] for i in np.argsort(index)]


def _cell(row: _Row, column: int) -> str:
    return row[1][column] if column < len(row[1]) else ""


def _coordinate(source: str, row: _Row, column: int, *, needed: bool = True) -> float:
    value = _value(_cell(row, column))
    if value is None or abs(value) > 1e10:
        if not needed:
            return 0.0
        raise InputError(
            f"{source}, line {row[0]}: column {column + 1} holds {_cell(row, column)[:40]!r}, "
            f"not a usable number. {_ADVICE}"
        )
    return value


def _flag(source: str, row: _Row, column: int | None) -> bool:
    word = "" if column is None else _cell(row, column).lower()
    if word not in _TRUE | _FALSE:
        raise InputError(
            f"{source}, line {row[0]}: the flag is {word[:40]!r}. Write true or false."
        )
    return word in _TRUE
