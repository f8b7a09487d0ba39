import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outputs.made_solutions import (
    SUBBAND_HZ,
    assemble,
    fitted_sources,
    lofar_station,
    random_gains,
    slot_result,
    solution_of,
)

import paracal


@pytest.fixture
def export(tmp_path):
    return lambda solution, **choices: exported(solution, tmp_path / "table.dat", **choices)


def exported(solution, path, **choices):
    """Return the header, the (subband, RCU) table and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        paracal.export_caltable(solution, path, **choices)
    assert {warning.category for warning in caught} <= {paracal.ExportWarning}
    text, body = path.read_bytes().split(b"HeaderStop\n", 1)
    first, *lines = text.decode("ascii").splitlines()
    assert first == "HeaderStart"
    assert all(len(line) < 1023 for line in lines)
    header = dict(line.removeprefix("CalTableHeader.").split(" = ") for line in lines)
    table = np.frombuffer(body, "<c16").reshape(512, -1)
    return header, table, "\n".join(str(warning.message) for warning in caught)


def referred(gain, antenna=0):
    return gain * np.exp(-1j * np.angle(gain[..., [antenna]]))


def error_apart_from_common_factor(table, truth):
    """Compare the X columns of the solved rows with (subband, antenna) gains."""
    product = table[200 : 200 + len(truth), ::2] * truth
    return abs(product / product.mean(axis=1, keepdims=True) - 1)


def noisy_slots(truth, sigmas, seed=0):
    """Give each slot its own noise, reference antenna and scale."""
    rng = np.random.default_rng(seed)
    slots = []
    for sigma in sigmas:
        noise = sigma * (rng.normal(size=(*truth.shape, 2)) @ [1, 1j]) / np.sqrt(2)
        reference, scale = int(rng.integers(truth.shape[1])), 10 ** rng.uniform(-3, 3)
        slots.append(
            slot_result(
                scale * referred(truth + noise, reference),
                gain_sigma=np.full(truth.shape, scale * sigma),
                reference_antenna=reference,
            )
        )
    return slots


def in_both_polarisations(slots):
    return assemble([[slot, slot] for slot in slots])


def test_entries_are_inverse_gains_without_the_bandpass(export):
    gain = referred(random_gains((1, 2, 512, 48)))
    gain /= np.median(abs(gain), axis=-1, keepdims=True)
    bandpass = 1e4 * 10 ** np.linspace(-1.5, 0, 512)[:, None]
    header, table, said = export(
        solution_of(gain * bandpass, frequency_hz=SUBBAND_HZ * np.arange(512))
    )
    np.testing.assert_allclose(table[:, 0::2], 1 / gain[0, 0], rtol=1e-9)
    np.testing.assert_allclose(table[:, 1::2], 1 / gain[0, 1], rtol=1e-9)
    assert said == ""
    assert header["Observation.Station"] == "RS509"
    assert header["Observation.AntennaSet"] == "LBA_INNER"
    assert header["Observation.Mode"] == "3"
    assert header["Observation.Band"] == "10_90"
    assert header["Observation.Source"] == "Cas A, Cyg A"
    assert header["Observation.Date"] == "202301110720"


def test_columns_are_the_recorded_rcus(export):
    rcu = np.arange(96).reshape(-1, 2).T
    rcu[:, 1::2] = rcu[::-1, 1::2]
    gain = referred(np.exp(1j * np.angle(random_gains((1, 2, 1, 48)))))
    station = lofar_station(rcu=rcu, antenna_set="LBA_SPARSE_EVEN")
    header, table, _ = export(solution_of(gain, station=station))
    x, y = 1 / gain[0, :, 0]
    np.testing.assert_allclose(table[200, :6], [x[0], y[0], y[1], x[1], x[2], y[2]])
    assert header["Observation.Mode"] == "1, 3"


@pytest.mark.parametrize(
    ("mode", "frequency_hz", "row", "band"),
    [
        (4, 58_007_812.5, 297, "30_90"),
        (3, 50e6 + 156_250, 321, "10_90"),
        (5, 150e6, 256, "110_190"),
        (6, 200e6, 256, "170_230"),
        (7, 225e6, 128, "210_250"),
        (None, 150e6, 256, "110_190"),
    ],
)
def test_one_subband_fills_its_own_row_alone(export, mode, frequency_hz, row, band):
    solution = solution_of(
        random_gains((1, 2, 1, 96)),
        station=lofar_station(96, rcu_mode=mode),
        frequency_hz=np.array([frequency_hz]),
    )
    header, table, said = export(solution)
    assert table.shape == (512, 192)
    assert list(np.flatnonzero((table != 1).any(axis=1))) == [row]
    assert header["Observation.Band"] == band
    assert "511 of the 512 subbands" in said
    assert f"Solved: {row}." in said


@pytest.mark.parametrize(("clock_mhz", "row"), [(200, 256), (160, 320)])
def test_the_clock_places_a_frequency_that_both_clocks_have(export, clock_mhz, row):
    station = lofar_station(clock_mhz=clock_mhz)
    gain = random_gains((1, 2, 1, 48))
    _, table, _ = export(solution_of(gain, station=station, frequency_hz=np.array([50e6])))
    assert list(np.flatnonzero((table != 1).any(axis=1))) == [row]


def test_flags_become_ones_and_are_named(export):
    gain = random_gains((1, 2, 4, 48)).repeat(3, axis=0)
    gain[:, 1, :, 36] = gain[:, 0, 1, 0] = gain[0, 0, :, 5] = np.nan
    header, table, said = export(solution_of(gain))
    assert np.isfinite(table).all()
    assert np.argwhere(table[200:204] == 1).tolist() == [[0, 73], [1, 0], [1, 73], [2, 73], [3, 73]]
    assert "No solution for RCU 73" in said
    assert "in some subbands for RCU 0" in said
    assert "RCU 73" in header["Comment"]


def test_a_reference_antenna_flagged_in_one_subband_leaves_no_phase_step(export):
    truth = referred(random_gains((1, 48))).repeat(3, axis=0)
    gain = truth.copy()
    gain[1, 0] = np.nan
    _, table, _ = export(in_both_polarisations([slot_result(gain)] * 2))
    np.testing.assert_allclose(np.angle(table[200:203, 2::2] * truth[:, 1:]), 0, atol=1e-9)


def test_weak_inputs_are_cut_to_the_stations_range_and_loud_ones_move_no_others(export):
    gain = np.ones((1, 2, 2, 48), complex)
    gain[0, 0, :, 3], gain[0, 0, :, 4] = 0.01j, 1e4
    _, table, said = export(solution_of(gain))
    np.testing.assert_allclose(table[200, [4, 6, 8]], [1, -4j, 1e-4], atol=1e-12)
    assert "up to 100 for RCU 6 are cut to 4" in said


@pytest.mark.parametrize("sigmas", [[0.02] * 16, [0.1] * 8 + [0.005], [0.1, 0.01]])
def test_slots_average_as_their_errors_allow(export, sigmas):
    truth = random_gains((8, 48))
    _, table, _ = export(in_both_polarisations(noisy_slots(truth, sigmas)))
    best = np.sum(np.array(sigmas) ** -2.0) ** -0.5
    rms = np.sqrt(np.mean((error_apart_from_common_factor(table, truth) * abs(truth)) ** 2))
    assert 0.85 * best < rms < 1.15 * best


@pytest.mark.parametrize("count", [3, 9])
def test_confident_outliers_do_not_move_the_average(export, count):
    truth = random_gains((8, 48))
    slots = noisy_slots(truth, [0.01] * count)
    slots[0] = noisy_slots(random_gains(truth.shape, seed=5), [1e-4])[0]
    for index, slot in enumerate(slots[4:-1]):
        slot.gain[:, index] *= -30
    _, table, _ = export(in_both_polarisations(slots))
    assert error_apart_from_common_factor(table, truth).max() < 0.04


def test_two_slots_that_disagree_never_give_their_mean(export):
    gain = np.ones((2, 2, 1, 48), complex)
    gain[1, :, :, 7] = np.exp(0.5j)
    _, table, said = export(solution_of(gain))
    assert table[200, 14] == 1 and "RCU 14 changed by 29°" in said


def test_poor_slots_are_left_out_of_their_own_polarisation(export):
    truth, wrong = random_gains((2, 3, 48))
    good, poor = slot_result(truth), slot_result(wrong, verdict="poor", reasons=("Only noise.",))
    solution = assemble([[poor, good], [good, good], [poor, good], ["Lost.", good]])
    _, table, said = export(solution)
    assert error_apart_from_common_factor(table, truth).max() < 1e-9
    assert "left out in polarisation X: 0, 2-3." in said
    assert "POOR" not in said
    _, table, said = export(solution, keep_poor=True)
    assert error_apart_from_common_factor(table, wrong).max() < 0.01
    assert "POOR" in said


@pytest.mark.parametrize("whose", ["slot", "job"])
def test_a_poor_solution_warns_loudly_and_says_so_in_its_header(export, whose):
    good = slot_result(random_gains((2, 48)))
    poor = slot_result(good.gain, verdict="poor", reasons=("It went wrong.",))
    solution = (
        assemble([[good, poor]])
        if whose == "slot"
        else assemble([[good, good]], reasons=["It went wrong."])
    )
    header, _, said = export(solution)
    for text in (said, header["Comment"]):
        assert text.startswith("DO NOT TRUST")
        assert "It went wrong." in text


def test_interpolation_follows_long_cables_and_never_extrapolates(export):
    delay_s = np.linspace(0, 200e-9, 48)
    rows = np.array([200, 203, 240, 300])
    truth = np.exp(-2j * np.pi * SUBBAND_HZ * np.arange(512)[:, None] * delay_s)
    gain = truth[rows]
    gain[2:, 9] *= -1
    slot = slot_result(gain, delay_s=delay_s)
    solution = assemble([[slot, slot]], frequency_hz=SUBBAND_HZ * rows)
    _, table, said = export(solution, interpolate=True)
    smooth = np.arange(48) != 9
    np.testing.assert_allclose((table[:, ::2] * truth)[200:301, smooth], 1, atol=1e-9)
    assert (table[:200] == 1).all() and (table[301:] == 1).all() and (table[204:240, 18] == 1).all()
    assert "Solved: 200-300." in said


def test_an_observation_on_the_subband_grid_gets_a_table_and_a_warning(export):
    station = lofar_station(
        name="", polarisations=("X",), antenna_set=None, rcu_mode=None, rcu=None
    )
    gain = random_gains((1, 1, 3, 48))
    header, table, said = export(
        solution_of(gain, station=station, time_unix_s=np.full((1, 3), np.nan))
    )
    assert error_apart_from_common_factor(table, gain[0, 0]).max() < 1e-9
    assert (table[:, 1::2] == 1).all()
    assert "antenna k is written as RCUs 2k" in said
    assert not {"Observation.AntennaSet", "Observation.Date"} & set(header)


@pytest.mark.parametrize(
    ("gain", "station", "frequency_hz", "cause"),
    [
        (1, lofar_station(rcu_mode=None), [18e6, 20e6], "not subbands of one LOFAR"),
        (1, lofar_station(rcu_mode=None), [50e6, 150e6], "not subbands of one LOFAR"),
        (1, lofar_station(256, rcu=None), [50e6, 75e6], "not of a LOFAR station"),
        (1, lofar_station(rcu=None, polarisations=("NW", "NE")), [50e6, 75e6], "not of a LOFAR"),
        (np.nan, lofar_station(), [50e6, 75e6], "no gains at all"),
    ],
)
def test_what_cannot_be_a_table_is_refused(tmp_path, gain, station, frequency_hz, cause):
    gains = np.full((1, 2, 2, len(station.antenna_names)), gain, complex)
    solution = solution_of(gains, station=station, frequency_hz=np.array(frequency_hz))
    with pytest.raises(paracal.InputError, match=cause):
        paracal.export_caltable(solution, tmp_path / "table.dat")
    assert not list(tmp_path.iterdir())


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    pieces=st.lists(
        st.text() | st.sampled_from([" = ", "\nHeaderStop\n", "CalTableHeader.Comment", "é" * 999])
    )
)
def test_no_name_breaks_the_header(tmp_path_factory, pieces):
    slot = slot_result(random_gains((1, 48)), sources=fitted_sources(["A" + "".join(pieces)]))
    path = tmp_path_factory.getbasetemp() / "names.dat"
    header, table, _ = exported(assemble([[slot, slot]]), path)
    assert table.shape == (512, 96)
    assert len(header) == 10
    assert "Header" not in header["Observation.Source"]
