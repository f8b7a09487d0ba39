import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.station_files import EXLOO

from paracal_common.errors import InputError
from paracal_common.limits import MAX_CALIBRATOR_COMPONENTS
from paracal_common.model.listing import Station
from paracal_common.sky.astrometry import unit_vector
from paracal_common.sky.makesourcedb import parse_sky_model
from paracal_common.sky.model import model_calibrators, spectrum

FORMAT = (
    "FORMAT = Name, Type, Patch, Ra, Dec, I, ReferenceFrequency='150e6', SpectralIndex='[]', "
    "LogarithmicSI, MajorAxis, MinorAxis, Orientation\n"
)
BASELINE_WAVELENGTHS = 20


def one(row):
    (component,) = parse_sky_model("s", FORMAT + row)
    return component


def calibrators(rows):
    station = Station("", ("a", "b"), np.array([[0, 0, 0], [100.0, 0, 0]]), ("X",), EXLOO)
    frequency = np.array([30e6, BASELINE_WAVELENGTHS * 2.99792458e6])
    components = parse_sky_model("s", FORMAT + "\n".join(rows))
    return model_calibrators("s", components, station, frequency, np.array([1.7e9]), None)


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("01:30:00", "-00.30.00"),
        ("1h30m0s", "-0d30m0.0s"),
        ("22.5deg", "-00:30:00"),
        ("22.30.00.0", "-0.008726646259971648rad"),
    ],
)
def test_a_minus_sign_on_zero_degrees_counts(ra, dec):
    component = one(f"s, POINT, , {ra}, {dec}, 1")
    assert (component.ra_deg, component.dec_deg) == pytest.approx((22.5, -0.5))


def test_spectra():
    row = "s, POINT, , 0:0:0, 0.0.0, 100, , [-0.7, -0.1]"
    assert spectrum(one(row), np.array([75e6])) == pytest.approx(159.1, abs=0.05)
    assert spectrum(one(row + ", false"), np.array([75e6])) == pytest.approx(100 + 0.35 - 0.025)


@pytest.mark.parametrize(
    "text",
    [
        "# (Name, Type, Patch, Ra, Dec, I, SpectralIndex, ReferenceFrequency='6e7') = format\r\n"
        ", , p, 00:00:00, +00.00.00\r\n\r\n# note\r\n"
        "<α>, point, p, 2:00:00, +10.30.00, 5, [-0.7,0.1]\r\n",
        "format = Name Type Patch Ra Dec I ReferenceFrequency SpectralIndex\n"
        "<α>  POINT p 2:00:00 10.30.00 5 6e7 [-0.7, 0.1]  # bright",
        "FORMAT = Patch;Name;Ra;Dec;I;SpectralIndex;ReferenceFrequency=6e7;;\np;;0:0:0;0.0.0;;;;;\n"
        'p;"<α>";30deg;10.5deg;5;"[-0.7, 0.1]";;;',
    ],
)
def test_every_spelling_of_a_model_reads_alike(text):
    assert parse_sky_model("s", text) == [
        one("<α>, POINT, p, 02:00:00, 10.30.00, 5, 6e7, [-0.7, 0.1]")
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("s, POINT, , 1.5, 0.5, 1", "0.5deg or 0.5rad"),
        ("s, POINT, , 0:0:0, 91.00.00, 1", "beyond the pole"),
        ("s, POINT, , 0:61:0, 0.0.0, 1", "Ra is"),
        ("s, POINT, , 0:0:0, 0.0.0", "I is ''"),
        ("s, POINT, , 0:0:0, 0.0.0, nan", "I is 'nan'"),
        ("s, SHAPELET, , 0:0:0, 0.0.0, 1", "POINT or GAUSSIAN"),
        ("s, POINT, , 0:0:0, 0.0.0, 1, 150, [-0.7]", "in Hz"),
        ("s, POINT, , 0:0:0, 0.0.0, 1, , [-0.7", "within"),
        ("format = Name, Ra, Dec, I, SpectralIndx", "unknown column"),
    ],
)
def test_a_doubtful_row_is_refused_by_line(row, cause):
    with pytest.raises(InputError, match=f"^s, line 2: .*{cause}"):
        one(row)


def test_a_position_of_another_equinox_is_refused():
    text = "format = Name, Type, Ra, Dec, I, RefType\nA, POINT, 23:21:12, +58.32.00, 100, "
    assert parse_sky_model("s", text + "j2000")[0].flux_jy == 100
    with pytest.raises(InputError, match="line 2: RefType is 'B1950'"):
        parse_sky_model("s", text + "B1950")


@settings(max_examples=60)
@given(
    sign=st.sampled_from("+-"),
    degrees=st.integers(0, 89),
    minutes=st.integers(0, 59),
    seconds=st.integers(0, 599),
)
def test_any_declination(sign, degrees, minutes, seconds):
    found = one(f"s, POINT, , 0:0:0, {sign}{degrees:02}.{minutes:02}.{seconds / 10:04.1f}, 1")
    assert found.dec_deg == pytest.approx(
        int(sign + "1") * (degrees + minutes / 60 + seconds / 36e3)
    )


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from([*",, \n#'\"[]=;s1", FORMAT, "POINT,", "0:0:0,", "format="]), max_size=25
    )
)
def test_any_text_is_read_or_refused(pieces):
    with contextlib.suppress(InputError):
        assert parse_sky_model("s", "".join(pieces))


def visibility(j2000, flux, uv):
    """On baselines of (east, north) wavelengths, facing RA 0°, Dec 60°."""
    axes = np.array([unit_vector(90.0, 0.0), unit_vector(180.0, 30.0)])
    return np.exp(2j * np.pi * uv @ axes @ j2000.T) @ flux


def baselines():
    rng = np.random.default_rng(0)
    length, angle = BASELINE_WAVELENGTHS * rng.uniform(0, 1, 300), rng.uniform(0, 7, 300)
    return np.c_[length * np.cos(angle), length * np.sin(angle)]


@pytest.mark.parametrize("major_deg", [0.05, 1, 4])
def test_a_gaussian_has_its_analytic_visibility(major_deg):
    row = f"g, GAUSSIAN, , 0deg, 60deg, 1, , , , {major_deg * 3600}, {major_deg * 1200}, 30"
    (found,), warnings = calibrators([row])
    uv, sigma = baselines(), np.radians(major_deg) / 2.35482
    along, across = uv @ [0.5, 0.75**0.5], uv @ [0.75**0.5, -0.5]
    expected = np.exp(-2 * np.pi**2 * sigma**2 * (along**2 + (across / 3) ** 2))
    np.testing.assert_allclose(visibility(found.j2000, found.flux_jy[1], uv), expected, atol=0.02)
    assert (len(found.j2000) == 1) == (major_deg < 0.1) and not warnings


def test_a_patch_is_merged_as_far_as_the_station_cannot_tell():
    rng = np.random.default_rng(1)
    ra = np.repeat([0, 3], 200) + rng.normal(0, 0.02, 400)
    dec, flux = 60 + rng.normal(0, 0.01, 400), rng.uniform(-0.2, 1, 400)
    rows = [f"c, POINT, p, {r}deg, {d}deg, {s}" for r, d, s in zip(ra, dec, flux, strict=True)]
    (found,), _ = calibrators(rows)
    assert found.name == "p" and 2 <= len(found.j2000) <= 6
    exact = visibility(unit_vector(ra, dec), flux, baselines())
    merged = visibility(found.j2000, found.flux_jy[1], baselines())
    np.testing.assert_allclose(merged, exact, atol=0.01 * flux.sum())


def test_faint_calibrators_make_room_and_are_named():
    rows = [f"s{k}, POINT, , {k % 20 * 4}deg, {50 + k // 20}deg, {1.2**-k}" for k in range(200)]
    found, warnings = calibrators(["south, POINT, , 0deg, -80deg, 1e-6", *rows])
    assert sum(len(c.j2000) for c in found) == MAX_CALIBRATOR_COMPONENTS
    assert [c.name for c in found[:3]] == ["s0", "s1", "s2"]
    assert "Faint calibrators dropped: " in warnings[0] and "s192" in warnings[0]


def test_a_gaussian_far_wider_than_the_beam_is_named():
    wide = "plane, GAUSSIAN, , 0deg, 60deg, 9, , , , 100000, 100000, 0"
    found, warnings = calibrators([wide, "s, POINT, , 90deg, 60deg, 1"])
    assert [c.name for c in found] == ["s"] and "(plane)" in warnings[0]
    with pytest.raises(InputError, match="compact enough"):
        calibrators([wide])


@pytest.mark.parametrize(
    "position", ["1:30:2.5e-12, -40.30.5.1E-12", "1h30m3e-13s, -40d30m0s", "1:29:6e1, -40.30.0e0"]
)
def test_seconds_may_have_an_exponent(position):
    component = one(f"a, POINT, p, {position}, 1")
    assert (component.ra_deg, component.dec_deg) == pytest.approx((22.5, -40.5))
