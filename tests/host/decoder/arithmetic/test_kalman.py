"""The nuisance state's filter, against the textbook's matrix forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from temloop.decoder.arithmetic import kalman
from temloop.decoder.arithmetic.kalman import COSINE, FREQUENCY, RATE, State, predict, update
from temloop.decoder.arithmetic.regressors import DRIFT_IN_CORES
from temloop.decoder.events.nuisance import as_calibrated, without_faint_hum
from tests.host.small_problem import MACHINE, RESPONSES


@pytest.fixture
def state():
    """Correlated, and known to a hundredth of its prior; the first tone is clearly there."""
    components, random = as_calibrated(MACHINE, RESPONSES.core).components, np.random.default_rng(0)
    stds = components["prior_std"] / 100
    components["value"] += stds * random.uniform(-1, 1, len(stds))
    components["value"][5:7] = 50 * stds[5], -20 * stds[6]
    return State(components, np.corrcoef(random.normal(size=(len(stds), 200))) * np.outer(stds, stds))


def assert_same_covariance(found, expected):
    stds = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(found / np.outer(stds, stds), expected / np.outer(stds, stds), atol=1e-9)


def test_predict_is_f_p_f_transposed_plus_q(state):
    (components, covariance), seconds = state, 0.05
    value, f, q = components["value"].copy(), np.eye(len(components)), np.zeros(len(components))
    f[0, 1] = f[2, 3] = seconds
    expected_value = f @ value
    f[5, 4], f[6, 4] = seconds * value[6], -seconds * value[5]
    for cosine in np.flatnonzero(components["role"] == COSINE):
        driver, power = components["driver"][cosine], value[cosine] ** 2 + value[cosine + 1] ** 2
        theta = (components["harmonic"][cosine] * seconds) ** 2 * covariance[driver, driver]
        # A tone within its noise has no first-order term in F, so Q holds that instead.
        q[cosine : cosine + 2] = power * (theta**2 / 4 if cosine == 5 else theta)
    expected = f @ covariance @ f.T + np.diag(q)
    predict(state, seconds)
    assert_same_covariance(covariance, expected)
    np.testing.assert_allclose(components["value"], expected_value)
    mains = components["role"] == FREQUENCY
    np.testing.assert_allclose(components["phase"][mains], value[mains] * seconds % (2 * np.pi))


@pytest.mark.parametrize("seconds", [0.05, -0.05], ids=["onwards", "back from a first pass"])
def test_a_rate_that_is_clearly_there_walks_and_goes_on_doing_so_as_it_passes_zero(state, seconds):
    (components, covariance), turning_time = state, DRIFT_IN_CORES * RESPONSES.core
    pair, f = np.ix_([2, 3], [2, 3]), np.array([[1, seconds], [0, 1]])
    components["value"][3], intensity = 5 * covariance[3, 3] ** 0.5, 24 * covariance[3, 3] / turning_time
    walk = np.sign(seconds) * np.array([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]])
    for fading in (1, np.exp(-0.05 / turning_time)):
        expected = f @ covariance[pair] @ f.T + fading * intensity * walk
        predict(state, seconds)
        assert_same_covariance(covariance[pair], expected)
        components["value"][3] = 0


def test_after_a_long_wait_a_rate_is_not_extrapolated(state):
    offset = state.components["value"][2]
    predict(state, 1e6)
    assert state.components["value"][2] == offset
    assert np.sqrt(state.covariance[2, 2]) == pytest.approx(kalman.WIDEST * state.components["prior_std"][2])


def test_an_offset_that_is_known_to_have_moved_stays_as_wide_as_it_starts():
    state = as_calibrated(replace(MACHINE, validity=replace(MACHINE.validity, gain_std=1e-4)), RESPONSES.core)
    predict(state, 0.0)
    assert np.sqrt(state.covariance[2, 2]) / state.components["prior_std"][2] == pytest.approx(10)


def test_update_is_the_kalman_update_with_a_fading_memory(state):
    (components, prior), places, random = state, np.array([0, 2, 3, 5, 6]), np.random.default_rng(1)
    h = np.zeros((8, len(components)))
    h[:, places] = random.normal(size=(8, 5)) / np.sqrt(np.diag(prior)[places])
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + np.eye(8))
    mean, covariance = components["value"] + gain @ random.normal(size=8), prior - gain @ h @ prior
    update(state, places, mean[places], covariance[np.ix_(places, places)].copy())
    np.testing.assert_allclose(components["value"], mean)
    # Nothing has a trend yet, so λ stays at its least. Tones that weren't measured don't fade.
    fades = (components["role"] < COSINE) | np.isin(np.arange(len(mean)), places)
    alone = [
        1 / np.linalg.inv(covariance[np.ix_(among, among)])[0, 0]
        for among in ([index, *places[places != index]] for index in range(len(mean)))
    ]
    assert_same_covariance(state.covariance, covariance + np.diag(kalman.LEAST_FORGETTING * fades * alone))


def test_forgetting_teaches_nothing_of_what_no_window_sees(state):
    """Every window sees the same sum of the scale and the offset, and only the scale forgets fast."""
    components, places = state.components, np.array([0, 2])
    stds = components["prior_std"][places] / 2
    state.covariance[:] = np.diag(components["prior_std"] ** 2 / 4)
    for _ in range(200):
        components["forgetting"][0] = 0.1
        prior, h = state.covariance[np.ix_(places, places)], 1000 / stds
        posterior = prior - np.outer(prior @ h, prior @ h) / (h @ prior @ h + 1)
        update(state, places, components["value"][places], posterior)
    assert np.diag(state.covariance)[places] == pytest.approx(stds**2 / 2, rel=0.01)


def test_a_component_whose_corrections_keep_one_sign_forgets_faster(state):
    places = np.array([0, 2])
    for step in range(30):
        prior = state.covariance[np.ix_(places, places)]
        corrections = np.sqrt(np.diag(prior) / 100) * [2, (-1) ** step]
        update(state, places, state.components["value"][places] + corrections, 0.99 * prior)
    assert state.components["forgetting"][0] > 10 * kalman.LEAST_FORGETTING
    assert state.components["forgetting"][2] < 1.2 * kalman.LEAST_FORGETTING


@pytest.mark.parametrize("sine", [1, 0], ids=["at any phase", "with no sine"])
def test_absent_tones_are_conditioned_on_being_zero(state, sine):
    state.components["value"][6] *= sine
    (components, covariance), believed = state, without_faint_hum(state)
    is_tone = components["role"] >= COSINE
    assert np.flatnonzero(components["measured"] & is_tone).tolist() == [5, 6]
    zero, kept = is_tone & ~components["measured"], ~is_tone | components["measured"]
    gain = covariance[np.ix_(kept, zero)] @ np.linalg.inv(covariance[np.ix_(zero, zero)])
    expected = components["value"][kept] - gain @ components["value"][zero]
    np.testing.assert_allclose(believed.components["value"][kept], expected)
    assert_same_covariance(
        believed.covariance[np.ix_(kept, kept)],
        covariance[np.ix_(kept, kept)] - gain @ covariance[np.ix_(zero, kept)],
    )
    assert (components["role"][[1, 3]] == RATE).all() and not believed.components["value"][zero].any()


@pytest.mark.parametrize("value", [3.6, 3.8])
def test_a_value_is_zeroed_when_the_spike_is_likelier_than_the_slab(value):
    odds = kalman.ODDS_OF_ZERO * stats.norm.pdf(value) / stats.norm.pdf(value, scale=100)
    mean = np.array([value])
    kalman.zero_insignificant(mean, np.ones((1, 1)), np.array([100.0]), np.zeros(0))
    assert (mean[0] == 0) == (odds > 1) == (value == 3.6)
