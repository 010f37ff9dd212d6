"""The rows' columns and covariance, against quadrature of the kernel's closed form."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import Channel, IntegrateAndFire, Machine, Noise, Rational, Signal
from temloop.equations.columns import columns_at, subtract
from temloop.equations.covariance import (
    INPUT,
    SHAPE,
    TIMING,
    add_own_errors,
    guess_slopes,
    shared_noise,
    stated_variances,
)
from temloop.equations.hum import tone_columns
from temloop.equations.responses import tabulate
from temloop.equations.rows import as_estimates, first_row_after, thinned
from tests.host import small_problem as small
from tests.host.small_problem import MACHINE, RESPONSES, TRUTH, assert_close, lower_triangle


@pytest.fixture
def rows():
    return small.captured()


def test_columns_and_their_derivatives(rows):
    expected = [small.column(rows, time) for time in TRUTH.time]
    columns = columns_at(RESPONSES.table, rows, TRUTH.time, 1.0)
    assert_close(columns[:2], expected)
    assert_close(columns[2:], [small.derivative(rows, time) for time in TRUTH.time], 1e-6)


def test_subtracting_events_leaves_their_slopes_and_their_derivative_by_the_scale(rows):
    left = rows.copy()
    subtract(RESPONSES, left, as_estimates(TRUTH), 1.0, False)
    assert_close(
        rows["value"] - left["value"], TRUTH.amplitude @ [small.column(rows, time) for time in TRUTH.time]
    )
    assert_close(
        left["end_slope"] - rows["end_slope"],
        small.kernel(rows["end"][:, None] - TRUTH.time) @ TRUTH.amplitude,
    )
    assert_close(left["by_scale"], small.by_scale(rows, TRUTH), 1e-6)


def test_an_uncertain_event_adds_its_variance_to_the_rows(rows):
    event, left, time = as_estimates(TRUTH)[:1], rows.copy(), TRUTH.time[0]
    event["amplitude_variance"], event["time_variance"], event["covariance"] = 1e-6, 1e-12, 5e-10
    subtract(RESPONSES, left, event, 1.0, True)
    jacobian = np.array([small.column(rows, time), small.derivative(rows, time)])
    expected = np.einsum("ir,ij,jr->r", jacobian, [[1e-6, 5e-10], [5e-10, 1e-12]], jacobian)
    assert_close(left["variance"] - rows["variance"], expected, 1e-5)


def test_the_covariance_of_timing_level_and_offset_noise(rows):
    band = shared_noise(RESPONSES, rows, stated_variances(MACHINE))
    subtract(RESPONSES, rows, as_estimates(TRUTH), 1.0, False)
    add_own_errors(rows, stated_variances(MACHINE)[TIMING], band)
    assert_close(lower_triangle(band), np.tril(small.covariance(rows, TRUTH)))


def test_the_covariance_of_input_noise():
    machine = Machine([Channel(Rational(small.RATES), IntegrateAndFire(2e-8))])
    rows, noisy = small.captured(machine)[1:13], replace(machine, noise=Noise(input=1.0))
    band = shared_noise(tabulate(noisy, Signal()), rows, np.eye(SHAPE + 1)[INPUT])
    assert_close(lower_triangle(band), np.tril(small.input_covariance(rows)), 1e-3)


def test_the_covariance_of_a_shapes_error_is_wendlands(rows):
    apart = np.minimum(np.abs(rows["end"][:, None] - rows["end"]) / (RESPONSES.core / 2), 1)
    expected = np.outer(rows["value"], rows["value"]) * (1 - apart) ** 4 * (1 + 4 * apart)
    assert_close(lower_triangle(shared_noise(RESPONSES, rows, np.eye(SHAPE + 1)[SHAPE])), np.tril(expected))


def test_slopes_are_guessed_from_the_spike_rate_only_where_events_are_missing(rows):
    explained = rows.copy()
    subtract(RESPONSES, explained, as_estimates(TRUTH), 1.0, False)
    assert not guess_slopes(explained, 0.0) and guess_slopes(rows, 0.0)
    actual = explained["end_slope"]
    assert np.median(rows["end_slope"] / actual) == pytest.approx(1, abs=0.1)


def test_a_tones_columns(rows):
    expected = [
        small.gathered(rows, lambda time, wave=wave: wave(2 * np.pi * 150 * time))
        for wave in (np.cos, np.sin)
    ]
    assert_close(tone_columns(rows, small.LEAK, 150.0), expected)


def test_rows_are_found_and_thinned_as_numpy_would(rows):
    for time in (-np.inf, *rows["end"][::7], 12.5e-3, np.inf):
        assert first_row_after(rows, time) == np.searchsorted(rows["end"], time, "right")
    assert (thinned(rows, 10)["end"] == rows["end"][np.arange(10) * len(rows) // 10]).all()
    assert not thinned(rows, 10)["back"].any() and (thinned(rows, 999) == rows).all()
