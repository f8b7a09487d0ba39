"""The flagging rules and the choice of a gain model, on gains that are made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from solver.toy_station import complex_normal, make_toy

from paracal_center.fit.band import make_band
from paracal_center.fit.flags import Flags
from paracal_center.fit.outliers import beyond_chance, chance_limit
from paracal_center.fit.own_gains import OwnGains, phase_agreement
from paracal_center.flagging.audit import audit_antennas, flag_spoilt_rows
from paracal_center.flagging.before_fit import screen
from paracal_center.gain_models.choice import Chooser
from paracal_center.planning.plan import make_plan
from paracal_center.verdict.phase_sign import nearly_in_phase
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.options import Options
from paracal_common.steps.messages import Misfit, OpenSolveResponse, SubbandFit

ROWS, ANTENNAS, ERROR = 60, 24, 0.02


@pytest.fixture(scope="module")
def band():
    toy = make_toy(antennas=ANTENNAS, subbands=ROWS)
    listing = MemoryReader("toy", toy.observation(toy.covariances(exact=True)), Options()).listing
    problem = make_plan([listing], Options()).problem(0, 0)
    return make_band(problem, Options(), np.arange(ROWS), np.zeros(ROWS))


def measured(gain, rng):
    """With noise, and with any common phase in each row."""
    gain = (gain + ERROR * complex_normal(rng, *gain.shape)) * np.exp(7j * rng.random((ROWS, 1)))
    ones, zeros = np.ones(ROWS), np.zeros(ANTENNAS)
    size = np.sqrt(np.mean(abs(gain) ** 2, axis=1))
    rows = SubbandFit(size, ones, ones, ones, ones, 100 * ones, ones, 0 * ones, ones)
    weight = np.outer(size**2, np.full(ANTENNAS, ERROR**-2))
    return OwnGains(
        gain / size[:, None], weight, size, rows, zeros, zeros, 0, ones, Misfit(1, 1, 9, 0)
    )


def cables(band, rng):
    delay_s = rng.uniform(-200e-9, 200e-9, ANTENNAS)
    return np.exp(
        2j * np.pi * (rng.random(ANTENNAS) - np.outer(band.frequency_hz, delay_s))
    ), delay_s


@pytest.mark.parametrize("count", [1, 5, 400])
def test_the_limit_of_chance_has_its_stated_false_alarm_rate(count):
    assert stats.gamma.sf(chance_limit(count), count) == pytest.approx(3e-5, rel=0.7)


def test_outliers_do_not_hide_each_other():
    values = np.random.default_rng(0).normal(size=1000) + 12 * (np.arange(1000) < 300)
    assert np.array_equal(beyond_chance(values, np.ones(1000, bool)) > 0, np.arange(1000) < 300)


@pytest.mark.parametrize("antennas", [8, 256])
def test_nearly_in_phase_means_the_same_at_any_size(antennas):
    scatter = stats.norm.ppf((np.arange(antennas) + 0.5) / antennas)[None]
    agreement = [phase_agreement(np.exp(1j * np.radians(deg) * scatter)) for deg in (10, 95)]
    assert [nearly_in_phase(one, antennas) for one in agreement] == [True, False]


def test_powers_alone_show_dead_and_loud_inputs_and_interference():
    level, coherence = np.zeros((20, 10)), np.full(20, 1e-3)
    level[:, 2], level[:, 5], level[:, 6], level[7, 8], coherence[11] = np.nan, 2, -0.8, 1.2, 0.5
    flags = screen(OpenSolveResponse(level, coherence, np.zeros(20)), np.zeros((20, 10), bool))
    reasons = {at: flags.antenna_reasons[at] for at in np.flatnonzero(flags.antennas)}
    assert reasons == {2: "no power", 5: "far louder than the others"}
    assert np.flatnonzero(flags.rows).tolist() == [11]
    assert np.argwhere(flags.samples & ~flags.antennas).tolist() == [[7, 8]]


def test_cables_call_for_delays(band):
    gain, delay_s = cables(band, rng := np.random.default_rng(1))
    fit = Chooser(measured(gain, rng), band, 1.0).choice.fit
    assert (fit.model.name, fit.model.terms) == ("delay", 1)
    assert np.std(fit.consensus.delay_s - delay_s) < 0.1e-9


@pytest.mark.parametrize("terms", [1, 3])
def test_a_polynomial_gets_as_many_terms_as_it_has(band, terms):
    rng = np.random.default_rng(2)
    powers = np.vander(50e6 / band.frequency_hz - 1, terms, increasing=True)
    gain = 1 + powers @ (0.2 * complex_normal(rng, terms, ANTENNAS))
    fit = Chooser(measured(gain, rng), band, 1.0).choice.fit
    assert (fit.model.name, fit.model.terms) == ("polynomial", terms)


def test_rough_gains_stay_free(band):
    rng = np.random.default_rng(3)
    gain = 1 + 0.2 * complex_normal(rng, ROWS, ANTENNAS)
    assert Chooser(measured(gain, rng), band, 1.0).choice.fit is None


@pytest.mark.parametrize(("factor", "words"), [(1j, "the phase steps by"), (0.05, "is lost")])
def test_the_audit_cuts_off_the_lesser_side_of_a_step(band, factor, words):
    gain, _ = cables(band, rng := np.random.default_rng(4))
    gain[41:, 3] *= factor
    own = measured(gain, rng)
    fit = Chooser(own, band, 1.0).choice.nearest
    flags = audit_antennas(Flags.none(ROWS, ANTENNAS), own, fit, band)
    assert flags.void[41:, 3].all() and flags.void.sum() <= ROWS - 40
    assert words in flags.partial_reasons[3]


def test_the_audit_finds_rows_that_locked_onto_something_else(band):
    gain, _ = cables(band, rng := np.random.default_rng(5))
    gain[20:28] *= np.exp(7j * rng.random(ANTENNAS))
    own = measured(gain, rng)
    real = replace(band, problem=replace(band.problem, sky=replace(band.problem.sky, listed=False)))
    flags = flag_spoilt_rows(Flags.none(ROWS, ANTENNAS), own, Chooser(own, real, 1.0).stiffest)
    assert np.flatnonzero(flags.rows).tolist() == list(range(20, 28))
