"""One window's arithmetic, against generalised least squares with dense matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from temloop import Events, Noise, Signal
from temloop.decoder.arithmetic import cusum
from temloop.decoder.arithmetic.activity import first_active, first_guess
from temloop.decoder.arithmetic.fit import is_within, refine, weights_suit
from temloop.decoder.arithmetic.outliers import allow_for_hidden_pairs, outlier
from temloop.decoder.arithmetic.posterior import (
    Posterior,
    carried_prior,
    posterior_of,
    set_crowding,
    set_error_bars,
)
from temloop.decoder.arithmetic.regressors import regressors_of
from temloop.decoder.arithmetic.scan import scan
from temloop.decoder.arithmetic.silence import unheard
from temloop.decoder.arithmetic.whitened import joint_qr, residuals, weigh
from temloop.decoder.arithmetic.window import Stream, open_window, rows_reached
from temloop.decoder.events.assumptions import Assumptions
from temloop.decoder.events.budget import WorkBudget
from temloop.decoder.events.marginalise import NO_PRIOR
from temloop.decoder.events.noise import empty_log
from temloop.decoder.events.nuisance import after_jump, as_calibrated
from temloop.decoder.events.problem import Problem
from temloop.equations.covariance import stated_variances
from temloop.equations.responses import tabulate
from temloop.equations.rows import Event, as_estimates, as_table
from tests.host import small_problem as small
from tests.host.small_problem import MACHINE, RESPONSES, TRUTH, assert_close

NONE, NOW, END, NO_GAPS = as_table([]), 12.2e-3, 17e-3, np.empty((2, 0))


def opened(rows, gaps=NO_GAPS, cursor=0, prior=NO_PRIOR):
    stream, variances = Stream(rows, gaps, np.inf, np.inf), stated_variances(MACHINE)
    return open_window(RESPONSES, stream, cursor, NONE, prior, variances, 0.0, NOW, END, -np.inf, -np.inf)


@pytest.fixture
def case():
    """The compiled problem; and the dense one, of the events and then the scale, offset and rate."""
    window, state = opened(small.captured()), as_calibrated(MACHINE, RESPONSES.core)
    rows, regressors = window.rows, regressors_of(RESPONSES, window.rows, NOW, state, False)
    problem = weigh(RESPONSES, window, regressors, as_estimates(TRUTH), 1.0, False, rows.copy())
    factor = linalg.cholesky(small.covariance(rows, TRUTH) + np.diag(regressors.columns[-1]), lower=True)
    prior = np.diag(np.diag(state.covariance)[[0, 2, 3]] ** -0.5)

    def whitened(*columns):
        return np.pad(linalg.solve_triangular(factor, np.transpose(columns), lower=True), ((3, 0), (0, 0)))

    def matrix(times, derivatives=True):
        kinds = (small.column, small.derivative)[: 1 + derivatives]
        whole = whitened(
            *(kind(rows, time) for time in times for kind in kinds),
            small.by_scale(rows, TRUTH),
            *regressors.columns[1:3],
        )
        whole[:3, -3:] = prior
        return whole

    return SimpleNamespace(**locals(), target=whitened(rows["value"])[:, 0])


def solved(matrix, target):
    norms = np.linalg.norm(matrix, axis=0)
    inverse = np.linalg.pinv(matrix / norms) / norms[:, None]
    return inverse @ target, inverse @ inverse.T, target - matrix @ inverse @ target


def test_a_window_holds_its_rows_and_knows_of_gaps():
    rows = small.captured()
    assert (opened(rows).rows["end"] == rows["end"][rows["end"] <= END]).all() and not opened(rows).near_gap
    assert opened(rows, np.array([[-1.0, 16e-3], [-0.9, 19e-3]])).near_gap
    assert not opened(rows, np.array([[-1.0, 18e-3], [-0.9, 19e-3]])).near_gap
    reached = (rows["end"] > 13e-3) & (rows["start"] < 14e-3)
    assert rows_reached(rows, 13e-3, 1e-3) == reached.sum()


def test_the_nuisance_columns(case):
    every, rows = regressors_of(RESPONSES, case.rows, NOW, case.state, True), case.rows
    assert_close(every.columns[1], small.gathered(rows, np.ones_like))
    assert_close(every.columns[2][1:], small.gathered(rows, lambda time: time - NOW)[1:], 0.01)
    # The second harmonic of 50 Hz.
    assert_close(every.columns[5], small.gathered(rows, lambda time: np.cos(200 * np.pi * (time - NOW))))
    assert_close(every.columns[6], small.gathered(rows, lambda time: np.sin(200 * np.pi * (time - NOW))))


def test_activity_and_the_first_guess(case):
    rows, one = small.captured(events=Events([12e-3], [1.0]))[:15], as_estimates(TRUTH)[:1]
    active = first_active(RESPONSES, rows, 0, NONE, NONE, case.state)
    assert active == np.argmax(np.abs(rows["value"]) > 0.05 * rows["level"])
    assert first_active(RESPONSES, rows, 0, one, NONE, case.state) == len(rows)
    time, amplitude, has_converged = first_guess(RESPONSES, rows, active, NONE, NONE, 11.7e-3, 1.0)
    own = rows[max(active - 1, 0) : np.searchsorted(rows["end"], rows["end"][active] + 0.6 * RESPONSES.core)]
    expected = optimize.least_squares(
        lambda x: (x[1] * small.column(own, x[0] * 1e-3) - own["value"]) / 2e-8, [12, 1]
    )
    assert (time * 1e3, amplitude) == pytest.approx(expected.x, abs=1e-3) and has_converged


def test_refine_finds_what_scipy_does(case):
    events = as_table([Event(13.3e-3), Event(11.9e-3)])
    chi_square, _ = refine(
        case.problem, joint_qr(case.problem, NONE, len(case.rows))[0], events, RESPONSES.core
    )
    expected = optimize.least_squares(
        lambda ms: solved(case.matrix(ms * 1e-3, False), case.target)[2], [12, 13.1]
    )
    mean, covariance, _ = solved(case.matrix(expected.x * 1e-3), case.target)
    assert chi_square == pytest.approx(2 * expected.cost, rel=2e-3)
    assert events["time_variance"] * mean[:4:2] ** 2 == pytest.approx(np.diag(covariance)[1:4:2], rel=0.01)
    assert (np.abs(events["time"] - expected.x * 1e-3) < 0.3 * np.sqrt(events["time_variance"])).all()
    assert events["amplitude"] == pytest.approx(mean[:4:2], abs=0.3 * np.sqrt(covariance[0, 0]))
    assert weights_suit(events, as_estimates(TRUTH), RESPONSES.core)
    assert not weights_suit(events, as_table([Event(12.1e-3, 1.0), Event(13.1e-3, 1.4)]), RESPONSES.core)


@pytest.mark.parametrize(("correlation", "is_kept"), [(0.9, True), (0.3, False)])
def test_a_drift_that_can_stand_in_for_a_significant_one_stays_in_the_error_bars(case, correlation, is_kept):
    """The scale is astray, and the offset is not. Half of the amplitude's variance is the offset's."""
    mixing = np.eye(5)
    mixing[3, 2:4] = correlation, np.sqrt(1 - correlation**2)
    mixing[0] += mixing[3]
    stds = np.array([1e-3, 1e-6, *case.state.components["prior_std"][[0, 2, 3]] / 100])
    posterior = Posterior(stds * [1000, 0, 8, 0, 0], mixing @ mixing.T * np.outer(stds, stds))
    events = as_estimates(TRUTH)[:1]
    set_error_bars(events, posterior, case.state, case.regressors)
    assert events["amplitude_variance"][0] == pytest.approx(2e-6 if is_kept else 1e-6, rel=0.01)


def test_the_posterior_and_the_error_bars(case):
    events, matrix = as_estimates(TRUTH), case.matrix(TRUTH.time)
    r = joint_qr(case.problem, events, len(case.rows))[1]
    posterior, (mean, covariance, _) = posterior_of(r, case.regressors.mean, 1.0), solved(matrix, case.target)
    stds = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(posterior.mean / stds, mean / stds, atol=1e-2)
    assert_close(posterior.covariance / np.outer(stds, stds), covariance / np.outer(stds, stds), 1e-4)
    # Nothing has drifted, so the state is zeroed, and the variances lie between those with it and without.
    given_zero, (expected, least, _) = (
        set_error_bars(events, posterior, case.state, case.regressors),
        solved(matrix[:, :4], case.target),
    )
    np.testing.assert_allclose(given_zero[:4] / stds[:4], expected / stds[:4], atol=1e-2)
    assert (np.diag(least)[::2] < events["amplitude_variance"]).all()
    assert (events["amplitude_variance"] < np.diag(covariance)[:4:2]).all()
    powers, alone = set_crowding(events, r), solved(matrix[:, 2:4], case.target)[1]
    assert powers == pytest.approx((matrix[:, :4:2] ** 2).sum(axis=0))
    assert events["crowding"][1] ** 2 == pytest.approx(least[2, 2] / alone[0, 0], rel=1e-4)
    expected = (
        case.rows["value"] - TRUTH.amplitude @ [small.column(case.rows, at) for at in TRUTH.time]
    ) / 2e-8
    assert_close(residuals(RESPONSES, case.problem, events, len(case.rows)), expected, 1e-5)


def test_a_carried_prior_holds_what_its_rows_said_of_the_later_event(case):
    stop, matrix = len(case.rows) - 5, case.matrix(TRUTH.time)
    r = joint_qr(case.problem, as_estimates(TRUTH), stop)[1]
    prior = carried_prior(r, 1, 2, case.regressors, 1.0, len(case.state.components))
    expected = np.linalg.qr(np.column_stack([matrix, case.target])[: 3 + stop], "r")[2:4, 2:]
    np.testing.assert_allclose(np.abs(prior[:, [0, 1, 2, 4, 5, -1]]), np.abs(expected), rtol=1e-3)


def test_the_scan_peaks_where_a_further_column_gains_most(case):
    q = joint_qr(case.problem, as_estimates(TRUTH)[:1], len(case.rows))[0]
    times, tried = scan(RESPONSES, case.problem, q, 12.3e-3, 1, 10.0)
    grid = 12.3e-3 + (case.rows["end"][-1] - 12.3e-3) * (np.arange(tried) + 0.5) / tried - RESPONSES.onset
    known = case.matrix(TRUTH.time[:1])
    fits = [
        solved(np.hstack([case.whitened(small.column(case.rows, at)), known]), case.target) for at in grid
    ]
    assert times[0] == pytest.approx(
        grid[np.argmin([left @ left + 1e99 * (mean[0] < 0) for mean, _, left in fits])]
    )
    q = joint_qr(case.problem, as_estimates(TRUTH), len(case.rows))[0]
    assert not len(scan(RESPONSES, case.problem, q, 12.3e-3, 0, 10.0)[0])


def test_an_outlier_is_a_further_unit_column(case):
    events, matrix, lengths = (
        as_estimates(TRUTH),
        case.matrix(TRUTH.time),
        case.rows["end"] - case.rows["start"],
    )
    unit = 1.0 * (lengths == lengths.max())
    case.window.rows["value"] += 2e-8 * unit
    problem = weigh(RESPONSES, case.window, case.regressors, events, 1.0, False, case.rows.copy())
    target, (q, r) = case.whitened(case.rows["value"])[:, 0], joint_qr(problem, events, len(case.rows))
    before, after = solved(matrix, target), solved(np.hstack([matrix, case.whitened(unit)]), target)
    gain = before[2] @ before[2] - after[2] @ after[2]
    assert (
        outlier(problem, q, int(unit.argmax()))[:2] == pytest.approx((after[0][-1], gain), rel=1e-3)
        and gain > 4
    )
    allow_for_hidden_pairs(events, problem, q, r, 3.99 * lengths.max())
    assert events["amplitude_variance"] == pytest.approx(
        (after[0] - np.append(before[0], 0))[:4:2] ** 2, rel=1e-2
    )


def test_events_are_unheard_if_their_charge_would_have_fired_a_spike():
    """A pair of opposite signs in a long row, whose charge has gone again by that row's end."""
    rows, lags = small.captured()[:1], np.linspace(0, 5e-3, 2001)
    rows["start"], rows["target"] = rows["end"] - 10e-3, rows["level"]
    peak = np.cumsum(small.kernel(lags) - small.kernel(lags - 1e-3)).max() * lags[1]
    for levels, is_heard in ((0.9, False), (2.0, True)):
        size, first = levels * 2e-8 / peak, rows["start"][0] + 1e-4
        events = as_table([Event(first, size), Event(first + 1e-3, -size)])
        assert (unheard(RESPONSES, rows, events, NONE, np.inf, -np.inf) > 0) == is_heard
        cancelling = as_table([Event(first, -size), Event(first + 1e-3, size)])
        assert not unheard(RESPONSES, rows, events, cancelling, np.inf, -np.inf)


@pytest.mark.parametrize("freedom", [1, 5, 50, 2000])
@pytest.mark.parametrize("deviations", [1.5, 4.0, 8.0])
def test_the_limit_of_chi_square_is_a_tail_bound(freedom, deviations):
    assert is_within(stats.chi2.isf(np.exp(-(deviations**2) / 4), freedom), freedom, deviations)
    assert not is_within(stats.chi2.isf(stats.norm.sf(deviations + 1), freedom), freedom, deviations)


def test_the_cusum_adds_log_likelihood_ratios(case):
    log, events, variances, due = empty_log(), as_estimates(TRUTH), stated_variances(MACHINE), []
    for _ in range(4):
        cusum.log_residuals(log, RESPONSES, case.problem, case.regressors, events, np.zeros(7), 45.0, 20)
        due.append(cusum.count_rows(log.cusum, 1, variances))
    ratio = stats.chi2.logpdf(45, 20, scale=cusum.CHANGE) - stats.chi2.logpdf(45, 20)
    assert log.cusum["rise"][0] == pytest.approx(4 * ratio) and not log.cusum["fall"][0]
    assert due == list(ratio * np.arange(1, 5) > cusum.ALARM) == [False] * 3 + [True]
    assert_close(
        log.residuals[: len(case.rows)], residuals(RESPONSES, case.problem, events, len(case.rows)) * 2e-8
    )


def test_logged_residuals_are_those_of_the_final_events_whatever_the_rows_were_weighed_for(case):
    log, guess = empty_log(), as_table([Event(12e-3, 5.0), Event(14e-3, -3.0), Event(15e-3, 1.0)])
    problem = weigh(RESPONSES, case.window, case.regressors, guess, 1.0, False, case.rows.copy())
    cusum.log_residuals(log, RESPONSES, problem, case.regressors, as_estimates(TRUTH), np.zeros(7), 20.0, 20)
    expected = case.rows["value"] - TRUTH.amplitude @ [small.column(case.rows, at) for at in TRUTH.time]
    assert_close(log.residuals[: len(case.rows)], expected, 1e-5)


def test_looking_for_every_tone_keeps_a_problems_weights(case):
    """They are those of the events that it was weighed for, which a search may since have changed."""
    assumed, others = Assumptions.of(MACHINE, Signal(), RESPONSES), as_table([Event(12e-3, 30.0)])
    problem = Problem.weighed(assumed, WorkBudget(), case.window, case.regressors, others, 1.0, rough=False)
    assert_close(problem.with_every_tone(case.state).whitened.factor, problem.whitened.factor)


def test_exact_times_in_input_noise_are_loosened_alike_for_a_jump_of_the_state():
    machine = replace(MACHINE, noise=Noise(input=1e-9))
    responses, stream = tabulate(machine, Signal()), Stream(small.captured(machine), NO_GAPS, np.inf, np.inf)
    state, times = as_calibrated(machine, responses.core), (NOW, END, -np.inf, -np.inf)
    window = open_window(responses, stream, 0, NONE, NO_PRIOR, stated_variances(machine), 3e-3**2, *times)
    assert window.timing == pytest.approx((3e-3**2 * responses.core) ** 2, rel=1e-3, abs=0)

    def deviations(believed):
        regressors = regressors_of(responses, window.rows, NOW, believed, False)
        problem = weigh(responses, window, regressors, as_estimates(TRUTH), 1.0, False, window.rows.copy())
        return problem.rows["deviation"]

    assert np.median(deviations(after_jump(state)) / deviations(state)) == pytest.approx(1, abs=0.1)
