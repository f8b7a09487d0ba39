import tracemalloc

import numpy as np
import pytest
from combining.made_days import LIGHT, SAMPLE_S, complex_normal, made_day, rms
from hypothesis import given, settings
from hypothesis import strategies as st

from paracal_center.combining.snapshots import Series, Snapshot
from paracal_center.combining.table import make_table
from paracal_center.combining.xy_phase import SlotPhase, combine_xy_phase


def found(table):
    return [(x.antenna, x.kind, x.slot_before, x.slot_after) for x in table.changes]


def test_noise_averages_over_slots_and_then_over_the_band():
    day = made_day(subbands=16)
    plain, smooth = day.table(smoothed=False), day.table()
    assert rms(day.error(plain)) == pytest.approx(0.03 / 24**0.5, rel=0.1)
    # Three real parameters are left of each antenna's 32.
    assert rms(day.error(smooth)) == pytest.approx(0.03 * (3 / 32 / 24) ** 0.5, rel=0.25)
    assert day.pull(plain) == pytest.approx(1, abs=0.2)
    assert day.pull(smooth) == pytest.approx(1, abs=0.3)
    assert not smooth.changes and not smooth.offsets.misplaced.any()
    assert np.all(smooth.gain[:, smooth.reference].imag == 0)


@pytest.mark.parametrize("stated", [0.3, 1, 2])
def test_errors_follow_the_scatter_whatever_the_slots_state(stated):
    day = made_day(lasting=0.06, step_s=7000, slots=12)
    day.sigma *= stated
    assert day.pull(day.table()) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("slots", [1, 6])
def test_neighbouring_seconds_do_not_shrink_the_errors(slots):
    day = made_day(slots=slots, repeats=20, step_s=14_000, lasting=0.06, subbands=1, antennas=96)
    table = day.table()
    assert table.stretches == slots
    assert day.pull(table) == pytest.approx(1, abs=0.2)


def test_the_same_sky_a_day_later_is_the_same_stretch():
    assert made_day(slots=5, step_s=86_400, subbands=1).table().stretches == 1


def test_a_moving_ionosphere_is_no_change_and_is_in_the_errors():
    pulls = []
    for seed in range(24):
        day = made_day(seed, slots=12, step_s=7000, tilt=0.15, subbands=1)
        table = day.table()
        assert not table.changes
        pulls.append(day.pull(table))
    assert rms(np.array(pulls)) == pytest.approx(1, abs=0.3)


def test_a_ripple_survives_the_smooth_model():
    day = made_day(subbands=32)
    ripple = 1 + 0.05 * np.exp(2j * np.pi * day.frequency_hz * 250e-9)
    day.truth[:, 5] *= ripple
    day.gain[..., 5] *= ripple
    error = day.error(day.table())
    assert rms(error[:, 5]) < 0.01 and rms(error) < 0.003


@pytest.mark.parametrize("subbands", [1, 8])
@pytest.mark.parametrize("at", [1, 12, 22, 23])
def test_slips_and_half_turns_are_dated_and_the_latest_state_is_kept(subbands, at):
    day = made_day(subbands=subbands, lasting=0.03, tilt=0.05)
    for inputs, factor in ((slice(0, 4), day.slip(1)), (slice(9, 10), -1)):
        day.gain[at:, :, inputs] *= factor
        day.truth[:, inputs] *= factor
    table = day.table(reference=0)
    expected = [(antenna, "slip", at - 1, at) for antenna in range(4)]
    assert found(table) == [*expected, (9, "half turn", at - 1, at)]
    assert table.changes[0].delay_s == SAMPLE_S and table.reference > 3
    assert abs(day.error(table)).max() < 0.2


def test_a_slip_that_comes_back_is_two_changes_and_a_glitch_is_none():
    day = made_day()
    day.gain[5:9, :, 3:4] *= day.slip(-2)
    day.gain[14, :, 7] *= 3j
    table = day.table()
    assert found(table) == [(3, "slip", 4, 5), (3, "slip", 8, 9)]
    assert [change.delay_s for change in table.changes] == [-2 * SAMPLE_S, 2 * SAMPLE_S]
    assert abs(day.error(table)).max() < 0.02


def test_failed_and_mostly_flagged_inputs_have_no_gain():
    day = made_day(slots=10)
    day.gain[7:, :, 1] = day.gain[:3, :, 2] = day.gain[4, :, 3] = np.nan
    day.gain[[0, 1, 2, 4, 5, 6, 7, 8], :, 4] = np.nan
    day.gain[6:, :, 5] *= 0.05
    day.gain[9, :, 6] *= 2j
    day.gain[:6, 2, 7] = np.nan
    table = day.table()
    assert np.flatnonzero(np.isnan(table.gain).all(axis=0)).tolist() == [1, 4, 5, 6]
    assert np.flatnonzero(np.isnan(table.gain[:, 7])).tolist() == [2]
    assert "8 of 10" in table.faults[4]
    expected = [
        (1, "failure", 6, 7),
        (2, "recovery", 2, 3),
        (5, "failure", 5, 6),
        (6, "step", 8, 9),
    ]
    assert found(table) == expected


def test_wrong_and_tilted_slots_do_no_harm():
    day = made_day(slots=12, tilt=0.01)
    day.gain[3] = complex_normal(np.random.default_rng(1), *day.truth.shape)
    day.sigma[3] = 1e-4
    day.gain[8] *= np.exp(0.02j * day.enu[:, 0])
    table = day.table()
    assert table.unlike.tolist() == [3] and not table.changes
    assert rms(day.error(table)) < 0.008


@pytest.mark.parametrize("at", [3, 6, 9])
def test_after_a_restart_of_the_whole_station_only_later_slots_count(at):
    day = made_day(slots=12)
    turn = np.exp(2j * np.pi * np.random.default_rng(1).uniform(size=48))
    day.gain[at:] *= turn
    day.truth *= turn
    table = day.table()
    assert table.restart == (at - 1, at) and table.used.tolist() == list(range(at, 12))
    assert rms(day.error(table)) < 0.02


@pytest.mark.parametrize("offset", [(0.3, -0.4, 0), (0, 0.4, 0)])
def test_a_misplaced_antenna_is_located_and_is_no_change(offset):
    day = made_day(lasting=0.03)
    wavenumber = 2 * np.pi * day.frequency_hz / LIGHT
    day.gain[..., 11] *= np.exp(1j * np.outer(day.toward @ offset, wavenumber))
    table = day.table()
    assert np.flatnonzero(table.offsets.misplaced).tolist() == [11] and not table.changes
    np.testing.assert_allclose(table.offsets.enu_m[11], offset, atol=0.04)
    assert abs(day.error(table)[:, 11]).max() < 0.04


def one_subband_a_slot(order):
    day = made_day(slots=20, subbands=20)
    day.gain[np.arange(20) != order[:, None]] = np.nan
    return day


def test_subbands_taken_at_different_times_give_one_band():
    day = one_subband_a_slot(np.random.default_rng(0).permutation(20))
    day.gain[:, 9] = np.nan
    table = day.table()
    assert np.flatnonzero(table.interpolated).tolist() == [9] and not table.changes
    assert np.isfinite(table.gain).all() and rms(day.error(table)) < 0.013
    assert day.pull(table) == pytest.approx(1, abs=0.35)
    delay_s = -np.angle(day.truth[1] / day.truth[0]) / (2 * np.pi * np.diff(day.frequency_hz)[0])
    np.testing.assert_allclose(table.delay_s, delay_s - delay_s[table.reference], atol=5e-10)


@pytest.mark.parametrize("order", [np.arange(20), np.random.default_rng(0).permutation(20)])
def test_a_slip_between_such_subbands_is_dated(order):
    day = one_subband_a_slot(order)
    day.gain[12:, :, 4:8] *= day.slip(1)
    day.truth[:, 4:8] *= day.slip(1)
    table = day.table()
    assert found(table) == [(antenna, "slip", 11, 12) for antenna in range(4, 8)]
    assert np.isnan(table.gain[order[:12], 4:8]).all() and np.nanmax(abs(day.error(table))) < 0.08


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 6), st.sampled_from([2, 5, 16]))
def test_any_gaps_give_gains_with_errors_or_nothing(seed, slots, subbands, antennas):
    day, rng = made_day(seed, slots, subbands, antennas), np.random.default_rng(seed)
    for shape in (day.gain.shape, (slots, subbands, 1), (slots, 1, antennas)):
        day.gain = np.where(rng.random(shape) < rng.random() ** 2, np.nan, day.gain)
    table = day.table()
    solved = np.isfinite(table.gain)
    assert np.all(table.sigma[solved] > 0) and np.isfinite(table.sigma[solved]).all()
    assert np.isnan(table.sigma[~solved]).all() and (table.reference >= 0) == solved.any()


def test_memory_does_not_hold_the_slots():
    day, peaks = made_day(slots=1, subbands=128, antennas=24), []
    nothing, sigma = np.zeros(128, bool), 0.03 * abs(day.truth)

    def read(slot):
        gain = day.truth + sigma * complex_normal(np.random.default_rng(slot), 128, 24)
        return Snapshot.of(gain, sigma, nothing, nothing, smooth=False)

    for count in (24, 96):
        time = np.linspace(0, 85_000, count)
        tracemalloc.start()
        make_table(Series(read, np.arange(count), time, day.frequency_hz, day.enu))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * 72 * day.truth.nbytes


def test_the_xy_phase_follows_the_gains_reference_phases():
    rng = np.random.default_rng(0)
    gain, slots = complex_normal(rng, 2, 3, 20), []
    for stretch in range(16):
        common = np.exp(2j * np.pi * rng.uniform(size=(2, 3, 1)))
        # g_X conj(g_Y exp(jφ)) is what the cross-hands fix.
        phase = 3.1 + np.angle(common[0] / common[1])[:, 0] + rng.normal(0, 0.1, 3)
        slots.append(SlotPhase(stretch, gain * common, phase, np.array([0.03, 0.1, np.nan])))
    phase, sigma = combine_xy_phase(slots, gain)
    np.testing.assert_allclose(np.angle(np.exp(1j * (phase[:2] - 3.1))), 0, atol=0.08)
    np.testing.assert_allclose(sigma[:2], 0.1 / 4, rtol=0.4)
    assert np.isnan([phase[2], sigma[2]]).all()


def test_a_slip_within_a_slot_that_spans_hours_is_found_by_each_subbands_time():
    order = np.random.default_rng(1).permutation(20)
    day = one_subband_a_slot(order)
    day.gain[12:, :, 4:5] *= day.slip(1)
    # Five files to a slot, so the slip comes in the middle of the third.
    gain = np.nansum(day.gain.reshape(4, 5, 20, -1), axis=1)
    time = np.full((4, 20), np.nan)
    time[np.arange(20) // 5, order] = day.time
    nothing = np.zeros(20, bool)

    def read(slot):
        return Snapshot.of(gain[slot], 0.03 * abs(gain[slot]), nothing, nothing, smooth=False)

    axes = np.arange(4), np.nanmean(time, axis=1), day.frequency_hz, day.enu, SAMPLE_S
    table = make_table(Series(read, *axes, subband_time_unix_s=time))
    assert found(table) == [(4, "slip", 2, 2)]
    assert np.flatnonzero(np.isnan(table.gain[:, 4])).tolist() == sorted(order[:12])
