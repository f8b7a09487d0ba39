"""The simulated ACC sweep is as hard as a real one, by the measure of a plain solve."""

import numpy as np
import pytest

from paracal.simulation.acc import (
    FREQUENCY_HZ,
    international_field,
    simulate_acc,
    synthetic_table,
)
from paracal.simulation.radio_sky import bright_sources

IN_BAND = (FREQUENCY_HZ >= 31e6) & (FREQUENCY_HZ <= 78e6)


@pytest.fixture(scope="module")
def field():
    return international_field("LV614")


@pytest.fixture(scope="module")
def sweep(field, tmp_path_factory):
    made = simulate_acc(tmp_path_factory.mktemp("acc"), *field, synthetic_table(192))
    yield made
    made.path.unlink()


def matrices(sweep):
    return np.memmap(sweep.path, "<c16", "r", shape=(512, 192, 192))


def plain_solve(covariance, enu_m, toward, frequency_hz, start):
    """StEFCal with LOFAR's baseline cut, with the bright sources' powers fitted."""
    wavelength = 299_792_458 / frequency_hz
    live = np.isfinite(start)
    length_m = np.linalg.norm(enu_m[:, None] - enu_m, axis=-1)
    used = (length_m > min(4 * wavelength, 30)) & np.outer(live, live)
    phase = np.exp(2j * np.pi / wavelength * toward[toward[:, 2] > 0] @ enu_m.T)
    patterns = phase[:, :, None] * phase[:, None].conj() * used
    gain = np.where(live, start, 1)
    for _ in range(15):
        columns = (patterns * np.outer(gain, gain.conj())).reshape(len(phase), -1)
        normal, data = columns.conj() @ columns.T, columns.conj() @ covariance.ravel()
        rows = np.tensordot(np.linalg.solve(normal.real, data.real), patterns, 1) * gain.conj()
        step = (rows.conj() * covariance).sum(axis=1) / ((abs(rows) ** 2).sum(axis=1) + ~live)
        gain = (gain + step) / 2
    return np.where(live, gain, np.nan)


def plain_gains(sweep, field, subbands):
    """Started from the truth, so that what is left is the unlisted sky's doing."""
    enu_m, site = field
    gain = np.full_like(sweep.gain, np.nan)
    for f in subbands:
        toward = bright_sources().directions(site, sweep.time_unix_s[f])
        for x in (0, 1):
            data = matrices(sweep)[f, x::2, x::2]
            gain[x, f] = plain_solve(data, enu_m, toward, FREQUENCY_HZ[f], sweep.gain[x, f])
    return gain


def test_a_plain_solve_is_about_five_degrees_off(sweep, field):
    clean = np.flatnonzero(IN_BAND & ~sweep.interfered)
    errors = sweep.phase_errors_deg(plain_gains(sweep, field, clean[::8]))
    assert 4.5 < np.sqrt(np.nanmean(errors**2)) < 6


def test_the_file_has_a_stations_name_size_and_troubles(sweep):
    assert sweep.path.name == "20230711_222042_acc_512x192x192.dat"
    assert sweep.path.stat().st_size == 301_989_888
    power = np.einsum("fii->fi", matrices(sweep)).real
    assert np.flatnonzero(~power.any(axis=0)).tolist() == [73, 171]
    quiet = np.where(sweep.interfered, 0, power[:, 0])
    assert 55e6 < FREQUENCY_HZ[quiet.argmax()] < 60e6
    assert power[:, 0].max() > 100 * quiet.max()
    assert sweep.interfered.sum() == 102
    assert 0.15 < sweep.interfered[IN_BAND].mean() < 0.25
    assert sweep.cable_delay_s.max() > 200e-9


def test_cas_a_circles_the_pole_from_east_to_west(field):
    _, site = field
    day = np.array([bright_sources().directions(site, 1.67e9 + 120 * t)[0] for t in range(720)])
    elevation = np.degrees(np.arcsin(day[:, 2]))
    declination = 58.94  # Precessed to 2023.
    assert elevation.max() == pytest.approx(90 - abs(site.latitude_deg - declination), abs=0.05)
    assert elevation.min() == pytest.approx(site.latitude_deg + declination - 90, abs=0.05)
    assert day[elevation.argmax() - 60, 0] > 0 > day[(elevation.argmax() + 60) % 720, 0]
