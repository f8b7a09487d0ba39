import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paracal_common.errors import InputError
from paracal_common.inputs.antenna_table import parse_antenna_table
from paracal_common.inputs.opening import load_text_file
from paracal_common.model.listing import Station
from paracal_common.read_options import ReadOptions

POSITIONS = [[1.5, -2.25, 0.125], [-3, 4, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "idx name E N U flagged rotation\n0 é1 1.5 -2.25 0.125 False 3\n1 b -3 4 0 False 3\n",
        "idx name E N U\n1 b -3 4 0\n0 é1 1.5 -2.25 0.125",
        "# name east north up\né1  1.5\t-2.25 0.125 # new cable\n\n# spare\nb -3 4 0",
        "Name,North (m),East (m),Up (m),,\r\né1,-2.25,1.5,0.125,,\r\n,,,,,\r\nb,4,-3,0,,\r\n",
        'sep=;\n"name";"E";"N";"U"\n"é1";"1,5";"-2,25";"0,125"\n"b";"-3";"4";"0"',
        "Survey of 3 4 2024\nname E [cm] N [cm] U [mm]\né1 150 \u2212225 125\nb -300 400 0",
        "name\tx\ty\tz\n\tmm\tm\tm\né1\t1500\t-2.25\t1.25e-1\nb\t-3000\t4\t0",
        "é1, 1.5 m, -2.25 m, 0.125 m\rb, -3 m, 4 m, 0 m",
        "7 é1 1.5 -2.25 0.125\n9 b -3 4 0",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    text = text.replace("\u2212", "-") if encoding == "cp1252" else text
    (tmp_path / "t").write_bytes(text.encode(encoding))
    table = parse_antenna_table("t", load_text_file(tmp_path / "t").text)
    np.testing.assert_allclose(table.position_m, POSITIONS)
    assert table.names == ("é1", "b")


def placed(text, **options):
    table = parse_antenna_table("t", text)
    names = tuple(map(str, range(len(table.position_m))))
    station = Station("", names, np.zeros((len(names), 3)), ("X",))
    return table.place(station, "data", ReadOptions(**options))


@pytest.mark.parametrize(
    ("third", "options"),
    [
        ("", {}),
        ("0,0,0,yes", {}),
        (",,,yes", {}),
        ("nan,nan,nan,yes", {}),
        ("20000,6378137,0,yes", {}),
        ("0,0,0,no", {"flag_antennas": 2}),
        ("20000,6378137,0,no", {"select_antennas": "0-1"}),
    ],
)
def test_only_the_geocentric_positions_in_use_give_the_site(third, options):
    station = placed(f"x,y,z,flagged\n0,6378137,5,no\n0,6378137,-5,no\n{third}", **options)
    np.testing.assert_allclose(station.site, [0, 90, 0], atol=1e-6)
    np.testing.assert_allclose(station.antenna_enu_m[:2], [[0, 5, 0], [0, -5, 0]], atol=1e-6)


def test_a_placeholder_position_in_use_is_refused():
    with pytest.raises(InputError, match="antenna '2' is not on Earth"):
        placed("x y z\n0 6378137 5\n0 6378137 -5\n0 0 0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line with three coordinates"),
        ("E N U\n1 2 3\n4 nan 6", "line 3: column 2 holds 'nan'"),
        ("E N U\n1 2 3\n4 5", "line 3: column 3"),
        ("1.5 2 3 4\n5.5 6 7 8", "ambiguous"),
        ("idx E N U\n0 1 2 3\n0 4 5 6", "line 3: repeats"),
        ("E N U flag\n1 2 3 maybe\n4 5 6 no", "line 2: the flag"),
        ("E N Hoogte\n1 2 3\n4 5 6", "'Hoogte' the height"),
    ],
)
def test_a_doubtful_table_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_antenna_table("t", text)


@settings(max_examples=50)
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e4, 1e4)] * 3), min_size=2, max_size=5),
    mark=st.sampled_from([" ", "\t", ",", ", ", ";", "|"]),
    headed=st.booleans(),
    comma=st.booleans(),
)
def test_any_positions_come_back_exactly(rows, mark, headed, comma):
    lines = [mark.join(map(repr, row)) for row in rows]
    text = "\n".join([mark.join("ENU")] * headed + lines)
    text = text.replace(".", ",") if comma and "," not in mark else text
    np.testing.assert_array_equal(parse_antenna_table("t", text).position_m, rows)


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from([*'12 ,;\t\n\n"#xyENU', "1 2 3", "E N", "idx", "m", "²", "1e400"]),
        max_size=30,
    )
)
def test_any_text_is_read_or_refused(pieces):
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_antenna_table("t", "".join(pieces)).position_m).all()


@pytest.mark.parametrize(
    "text",
    [
        "#,E,N,U\n1,13.5,8.2,0.5\n2,-4,7,0",
        "   name     E    N    U\n0  A  13.5  8.2  0.5\n1  B  -4  7  0",
        '"name" "E" "N" "U" "flag"\n"1" "A" 13.5 8.2 0.5 FALSE\n"2" "B" -4 7 0 FALSE',
        "name E N U\nA 13.5 8.2 0.5 repaired\nB -4 7 0",
        "name E N U note\nA 13.5 8.2 0.5 moved in 2019\nB -4 7 0",
        "E(metre) N(metre) U(metre)\n13.5 8.2 0.5\n-4 7 0",
        "name,E (centimeters),N (cm),U (cm)\nA,1350,820,50\nB,-400,700,0",
        "\x1b[1mname E N U\x1b[0m\nA 13.5 8.2 0.5\nB -4 7 0",
    ],
)
def test_columns_stay_under_their_headings(text):
    found = parse_antenna_table("t", text).position_m
    np.testing.assert_allclose(found, [[13.5, 8.2, 0.5], [-4, 7, 0]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name E N U\nAnt 1 13.5 8.2 0.06\nAnt 2 4 7 0", "more columns than headings"),
        ("name,E,N,U\nA,13,5,8,2,0,06\nB,4,1,7,1,0,1", "more columns than headings"),
        ("tpm E N U\n1 10.5 20.5 0.1 45\n2 4 7 0 45", "more columns than headings"),
        ("E N U\n10 20 0 1\n30 7 0 0\n8 1 0 0", "more columns than headings"),
        ("name,E,N,U,rotation (rad)\nA,1,2,3,0.5\nB,4,5,6,0.5", "unit in the heading"),
        ("name,E (yd),N (yd),U (yd)\nA,1,2,3\nB,4,5,6", "unit in the heading"),
    ],
)
def test_columns_that_could_be_misread_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_antenna_table("t", text)
