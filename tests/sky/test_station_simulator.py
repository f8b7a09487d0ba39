"""Simulated stations on the real sky: their forward model, their files and their troubles."""

from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

from paracal.simulation import read_station_truth
from paracal.simulation.station.lofar import SUBBAND_HZ, simulate_lofar
from paracal.simulation.station.observer import Observer
from paracal.simulation.station.ska_low import NIGHT, simulate_ska_low
from paracal.simulation.station.troubles import Burst, Span, Troubles, change
from paracal.simulation.station.true_sky import draw_sky
from paracal.simulation.station.truth import phase_errors_deg
from paracal_agent.kernels.halves import unpack
from paracal_agent.templates import diffuse_visibilities
from paracal_common.errors import InputError
from paracal_common.inputs.opening import open_input
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.read_options import ReadOptions, TextFile
from paracal_common.sky.astrometry import apparent_enu
from paracal_common.sky.catalogue import catalogue
from paracal_common.sky.elements import Element, response
from paracal_common.sky.placed import directions
from paracal_common.sky.survey_map import SPECTRAL_INDEX, builtin_map

NOW = NIGHT.timestamp()
NOON = datetime(2024, 6, 15, 4, tzinfo=UTC)
PERFECT = Troubles(sky_error=0, beam_error=0)


def relative(error, signal):
    return np.linalg.norm(error) / np.linalg.norm(signal)


def phasors(enu_m, toward, frequency_hz):
    return np.exp(2j * np.pi * frequency_hz / SPEED_OF_LIGHT * enu_m @ toward.T)


def reader(recording, index):
    options = dict(recording.options)
    if table := options.get("antennas"):
        options["antennas"] = TextFile(name=table.name, text=table.read_text())
    return open_input(recording.paths[index], recording.paths[index].name, ReadOptions(**options))


def solvers_model(station, hands, frequency_hz, time_unix_s):
    """The built-in sky, from only what a reader says of the files."""
    element, enu_m = Element(station.element, station.dipole_azimuth_deg), station.antenna_enu_m
    frequency, time = np.array([frequency_hz]), np.array([time_unix_s])
    mixture = np.array([[[(frequency_hz / 408e6) ** SPECTRAL_INDEX, 0, 0]]])
    setting = builtin_map(), element, hands, station.site, enu_m
    sources = [source for source in catalogue(frequency, time_unix_s) if source.name != "Cen A"]
    toward = directions(sources, station.site, time)[0]
    power = [s.flux_jy[0, 0] for s in sources] * response(element, hands, toward, frequency_hz)
    waves = phasors(enu_m, toward, frequency_hz)
    points = (waves * power) @ waves.conj().T
    return unpack(diffuse_visibilities(*setting, frequency, time, mixture)[0])[0] + points


def misfit(recording, hands, file=-1, row=0):
    """How far the last subband's data lie from the true gains times the built-in sky."""
    source, truth = reader(recording, file), recording.truth
    listing = source.listing
    assert listing.frequency_hz[row] == truth.frequency_hz[-1]
    model = solvers_model(
        listing.station, hands, truth.frequency_hz[-1], listing.time_unix_s[0, row]
    )
    gain = truth.gain[-1, :, -1] * np.exp(1j * np.array([[0], [truth.xy_phase_rad[-1]]]))
    model *= np.outer(gain[hands[0]], gain[hands[1]].conj())
    cross = ~np.eye(len(model), dtype=bool)
    return relative((source.read(0, hands, np.array([row])).matrix[0] - model)[cross], model[cross])


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return simulate_ska_low(tmp_path_factory.mktemp("night"), n_antennas=24, channels=[100, 440])


def troubled(night, **troubles):
    return Observer(night.observer.instrument, Troubles(**troubles), seed=0)


def expected(observer, time_unix_s=NOW, subband=0):
    return observer.record(time_unix_s, subband, exact=True)


def test_the_forward_model_matches_a_sum_over_every_pixel(night):
    observer, frequency_hz = night.observer, night.truth.frequency_hz[-1]
    parts = observer.sky.diffuse(frequency_hz), observer.sky.points(frequency_hz, NOW)
    j2000, flux_jy = (np.concatenate(both) for both in zip(*parts, strict=True))
    fixed = np.zeros(len(j2000), bool)
    toward = apparent_enu(j2000, fixed, observer.instrument.site, np.array([NOW]))[0]
    waves = phasors(observer.antenna_enu_m, toward, frequency_hz)
    found = observer.sky_covariance(NOW, frequency_hz)
    for (p, q), beam in zip(
        [(0, 0), (1, 1), (0, 1)], observer.beam(toward, frequency_hz), strict=True
    ):
        summed = np.triu((waves * flux_jy * beam) @ waves.conj().T, 1)
        assert relative(np.triu(found[p::2, q::2], 1) - summed, summed) < 0.005


def test_the_sky_and_beam_differ_from_the_built_in_ones_by_about_a_tenth(night):
    assert np.std(draw_sky(0, 0.1).brightness.flux_jy / builtin_map().flux_jy) == pytest.approx(
        0.1, 0.05
    )
    assert 0.05 < misfit(night, (0, 0)) < 0.25


@pytest.mark.parametrize("start", [NIGHT, NOON], ids=["night", "day"])
def test_a_turned_ska_low_station_reads_back_as_its_truth(tmp_path, start):
    sizes = {"n_antennas": 24, "channels": [100, 204], "n_slots": 2}
    made = simulate_ska_low(
        tmp_path, **sizes, rotation_deg=193.6, start=start, exact=True, troubles=PERFECT
    )
    assert len(made.paths) == 4
    assert max(misfit(made, hands) for hands in [(0, 0), (1, 1), (0, 1), (1, 0)]) < 0.025


@pytest.mark.parametrize(
    ("kind", "setup"),
    [("acc", {"n_antennas": 20}), ("acc", {"station": "CS002"}), ("xst", {"n_slots": 2})],
)
def test_lofar_files_read_back_as_their_truth(tmp_path, kind, setup):
    made = simulate_lofar(
        tmp_path, kind, subbands=[150, 284], exact=True, troubles=PERFECT, **setup
    )
    row = 284 if kind == "acc" else 0
    assert max(misfit(made, hands, row=row) for hands in [(0, 0), (1, 1), (0, 1)]) < 0.025
    assert reader(made, -1).listing.time_unix_s[0, row] == made.truth.time_unix_s[-1, -1]


def test_the_lbas_band_is_weak_at_its_ends(tmp_path):
    subbands = [round(mhz * 1e6 / SUBBAND_HZ) for mhz in (12, 58, 95)]
    observer = simulate_lofar(tmp_path, "xst", n_antennas=8, subbands=subbands).observer
    power = np.array([expected(observer, subband=s).diagonal().real for s in range(3)])
    low, peak, high = np.mean(1 - observer.instrument.receiver_power / power, axis=1)
    assert max(low, high) < 0.3 < 0.85 < peak


def test_samples_scatter_as_the_radiometer_equation_says(night):
    mean = expected(night.observer)
    power = mean.diagonal().real
    scatter = (night.observer.record(NOW, 0) - mean) / np.sqrt(np.outer(power, power))
    assert np.std(scatter) * night.observer.instrument.n_samples**0.5 == pytest.approx(1, abs=0.1)


def test_the_saved_truth_measures_a_solutions_errors(night, tmp_path):
    truth = read_station_truth(night.options["antennas"].with_name("truth.h5"))
    referred = truth.gain * np.exp(-1j * np.angle(truth.gain[..., :1]))
    reference = np.angle(truth.gain[..., 0])
    xy_phase_rad = truth.xy_phase_rad + reference[:, 1] - reference[:, 0]
    solution = SimpleNamespace(frequency_hz=truth.frequency_hz[1:], gain=referred[:, :, 1:])
    errors = truth.xy_phase_errors_deg(solution, xy_phase_rad[:, 1:] + np.radians(7))
    assert errors[0] == pytest.approx([np.nan, 7], abs=1e-3, nan_ok=True)
    solution.gain[0, 1, 0, 5] *= np.exp(1j * np.radians(12))
    errors = truth.phase_errors_deg(solution)[0]
    assert np.isnan(errors[:, 0]).all()
    assert errors[:, 1, 4:6] == pytest.approx(np.array([[0, 0], [-0.5, 11.5]]), abs=0.01)
    with pytest.raises(InputError, match="other times, antennas or subbands"):
        truth.phase_errors_deg(
            SimpleNamespace(frequency_hz=truth.frequency_hz, gain=referred[..., 1:])
        )
    for path in (night.paths[0], night.options["antennas"], tmp_path / "absent"):
        with pytest.raises(InputError, match=r"Give the truth\.h5"):
            read_station_truth(path)


def test_gain_changes_reach_the_data_and_the_truth_only_within_their_span(night):
    later = Span(start_unix_s=NOW + 1)
    factors = change([2, 3], later, delay_s=5e-9), change([6], later, factor=0)
    observer = troubled(night, gain_factors=factors, dead_inputs=(9,))
    slip = np.exp(-2j * np.pi * 78.125e6 * 5e-9)
    for time, factor in ((NOW, 1), (NOW + 2, slip)):
        ratio = expected(observer, time) / expected(night.observer, time)
        assert ratio[[2, 4, 9], 0] == pytest.approx([factor, 1, 0], abs=1e-5)
        true_ratio = observer.true_gain(time, 0) / night.observer.true_gain(time, 0)
        assert true_ratio[2] == pytest.approx(factor)
    assert ratio[6, 0] == 0 < ratio[6, 6].real < 1
    assert np.flatnonzero(np.isnan(observer.true_gain(NOW + 2, 0))).tolist() == [6, 9]


def test_lost_correlation_keeps_the_power(night):
    observer = troubled(night, coherences=(change([4], Span(low_hz=1e8), factor=0.02),))
    for subband, kept in ((0, 1), (1, 0.02)):
        ratio = expected(observer, NOW, subband) / expected(night.observer, NOW, subband)
        assert ratio[4, [0, 4]] == pytest.approx([kept, 1], rel=1e-5)


def incident(observer, time_unix_s=NOW):
    """The first subband's covariance in Jy, without the receivers."""
    gain = observer.instrument.gain[0].copy()
    gain[1::2] *= np.exp(1j * observer.instrument.xy_phase_rad[0])
    sky = expected(observer, time_unix_s) - np.diag(observer.instrument.receiver_power[0])
    return sky / np.outer(gain, gain.conj())


def test_bursts_come_from_their_direction_and_jump_in_power(night):
    site, enu_m, noon = night.observer.instrument.site, night.truth.antenna_enu_m, NOON.timestamp()
    sun = apparent_enu(np.ones((1, 3)), np.array([True]), site, np.array([noon]))[0, 0]
    for azimuth_deg, toward in ((None, sun), (90.0, np.array([1.0, 0, 0]))):
        observer = troubled(night, bursts=(Burst(1.0, azimuth_deg=azimuth_deg),))
        added = [incident(observer, t) - incident(night.observer, t) for t in noon + np.arange(4)]
        wave = phasors(enu_m, toward, 78.125e6)
        assert added[0][::2, 0] / added[0][0, 0] == pytest.approx(wave / wave[0], abs=0.01)
        assert np.ptp(10 * np.log10([matrix[0, 0].real for matrix in added])) > 2
    assert np.array_equal(expected(troubled(night, bursts=(Burst(1.0),))), expected(night.observer))


def test_the_ionosphere_shifts_the_sky_as_the_wavelength_squared(night):
    observer = troubled(night, ionosphere_deg=0.5)
    shifts = np.array([observer.shifts_lm(NOW + 300 * step) for step in range(288)])
    assert np.degrees([shifts[:, 0].std(), shifts[:, 1:].std()]) == pytest.approx([0.5, 0.25], 0.1)
    phase = np.angle(incident(observer)[::2, 0] / incident(night.observer)[::2, 0])
    baselines = night.truth.antenna_enu_m[:, :2] - night.truth.antenna_enu_m[0, :2]
    tilt = 2 * np.pi * 78.125e6 / SPEED_OF_LIGHT * baselines @ shifts[0, 0] * (50 / 78.125) ** 2
    assert relative(phase - tilt, tilt) < 0.25


def test_elements_differ_by_their_stated_scatter(night):
    sound = np.triu(incident(night.observer), 2)
    scattered = np.triu(incident(troubled(night, pattern_scatter=0.05)), 2)
    # Each baseline has two elements, and a little of the total power leaks into it.
    assert 0.05 < relative(scattered - sound, sound) < 0.2


def test_turned_dipoles_and_swapped_cables_see_what_others_would(night):
    sound = incident(night.observer)[:, -1]
    observer = troubled(night, turned_deg={0: 180, 3: 90}, swapped_inputs=((4, 8),))
    found = incident(observer)[[0, 3, 4, 8], -1]
    assert found == pytest.approx([-sound[0], sound[2], sound[8], sound[4]], rel=1e-4)
    assert observer.true_gain(NOW, 0)[0] == pytest.approx(-night.observer.true_gain(NOW, 0)[0])


def test_a_wrong_clock_or_place_is_in_the_data_but_not_in_the_files(tmp_path):
    troubles = replace(PERFECT, clock_error_s=180, misplaced_m={3: (0.5, 0, 0)})
    made = simulate_ska_low(tmp_path, n_antennas=12, channels=[204], exact=True, troubles=troubles)
    source = reader(made, 0)
    station, truth = source.listing.station, made.truth
    assert source.listing.time_unix_s - truth.time_unix_s == pytest.approx(180)
    assert (truth.antenna_enu_m - station.antenna_enu_m).sum(axis=0) == pytest.approx([0.5, 0, 0])
    right = replace(station, antenna_enu_m=truth.antenna_enu_m)
    model = solvers_model(right, (0, 0), truth.frequency_hz[0], truth.time_unix_s[0, 0])
    data = source.read(0, (0, 0), np.array([0])).matrix[0]
    gain = np.linalg.eigh(data / model * (1 - np.eye(12)))[1][:, -1]
    assert abs(phase_errors_deg(gain, truth.gain[0, 0, 0])).max() < 1
