import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from temloop.model.records import DecodedEvents, Events
from temloop.model.score import score


def decoded(time, amplitude=None, status=None):
    ones = np.ones(len(time))
    return DecodedEvents(time, amplitude or ones, 0.1 * ones, 0.1 * ones, status or ["ok"] * len(time))


def test_counts_and_errors():
    truth = Events([10, 20, 30], [1, -2, 4])
    result = score(
        decoded([10.6, 19.92, 25, 31.2], [1.3, -2.8, 1, 4], ["ok", "misfit", "ok", "ok"]), truth, 2.0
    )
    assert (result.found, result.missed, result.invented, result.flagged) == (2, 1, 2, 1)
    assert result.time_errors == pytest.approx([0.3, -0.04])
    assert result.amplitude_rms == pytest.approx(math.sqrt((0.3**2 + 0.4**2) / 2))
    assert result.coverage == (0.5, 0.0)


def test_a_late_pair_is_matched_in_order():
    assert score(decoded([0.25, 0.55]), Events([0, 0.3], [1, 1]), 1.0).time_errors == pytest.approx(
        [0.25, 0.25]
    )


def test_nothing_found_has_no_error_figure():
    result = score(decoded([math.nan]), Events([1], [1]), 1.0)
    assert (result.found, result.missed, result.invented) == (0, 1, 1)
    assert math.isnan(result.time_rms)


@given(*[st.lists(st.floats(0, 4), max_size=8).map(sorted)] * 2)
def test_pairing_is_the_best_assignment(true, found):
    result = score(decoded(found), Events(true, np.ones(len(true))), 1.0)
    lag = np.subtract.outer(np.array(found), np.array(true))
    within = np.less.outer(found, np.add(true, 0.5)) & np.greater_equal.outer(found, np.subtract(true, 0.5))
    cost = np.where(within, lag**2 - 100, 0)
    best = cost[linear_sum_assignment(cost)].sum()
    assert np.sum(result.time_errors**2 - 100) == pytest.approx(best, abs=1e-9)
