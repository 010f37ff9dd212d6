import math

import numpy as np
import pytest

from temloop.sweep.analysis import Limits, Summary, analyse
from temloop.sweep.plan import Point
from temloop.sweep.results import Board, Effect, Marks, Sensitivity, Spread
from temloop.sweep.tables import format_text

NAMES = [f"R{number}" for number in range(47)]


def board(time=1e-5, amplitude=1e-4, *, missed=0, invented=0, mean=0.0, parts=None):
    errors = {
        name: Spread(rms=rms, mean=mean, worst=rms, coverage=1.0)
        for name, rms in (("time", time), ("amplitude", amplitude))
    }
    marks = Marks(found=4, missed=missed, invented=invented, flagged=0, errors=errors)
    return Board(point=0, seed=0, marks={"own": marks, "shared": marks}, parts=parts or {})


@pytest.fixture
def finding(small):
    def analysed(boards, sensitivity=None, **limits):
        return analyse(Point({}, small, {}), boards, sensitivity, Limits(**limits), shared=True)

    return analysed


def test_everything_but_a_clean_board_within_both_limits_counts_against_the_yield(finding):
    bad = [board(2e-3), board(amplitude=0.02), board(missed=1), board(invented=1)]
    tally = finding([board(), *bad, Board(point=0, seed=1, failure="hung")]).tallies["own"]
    assert (tally.passed, tally.over, tally.miscounted, tally.failed, tally.boards) == (1, 2, 2, 1, 6)


def test_a_limit_in_seconds(finding):
    assert finding([board(4e-5), board(6e-5)], time=50e-9, in_seconds=True).tallies["own"].passed == 1


@pytest.mark.parametrize(
    ("good", "bad", "interval"),
    [(50, 0, (0.025 ** (1 / 50), 1)), (0, 20, (0, 1 - 0.025 ** (1 / 20))), (5, 5, (0.1871, 0.8129))],
)
def test_yield_interval_is_clopper_and_pearsons(finding, good, bad, interval):
    tally = finding([board()] * good + [board(1.0)] * bad).tallies["own"]
    assert tally.interval == pytest.approx(interval, abs=1e-4)


def drawn(random, count, strength):
    rows = random.uniform(-1, 1, (count, len(NAMES)))
    errors = np.exp(strength * rows[:, 7] + random.normal(size=count))
    return [board(e, parts=dict(zip(NAMES, row, strict=True))) for e, row in zip(errors, rows, strict=True)]


def test_luck_is_seldom_blamed_on_a_part_and_a_real_cause_is(finding):
    random = np.random.default_rng(0)

    def blamed(strength):
        blame = finding(drawn(random, 30, strength)).blame["time"]
        return [name for name, r in blame.correlations.items() if abs(r) > blame.significant]

    assert sum(bool(blamed(0)) for _ in range(100)) <= 7
    assert blamed(4) == ["R7"]


def test_few_boards_cannot_tell(finding):
    found = finding(drawn(np.random.default_rng(0), 5, 4))
    assert math.isnan(found.blame["time"].significant)
    assert "own, time: can't tell" in format_text(Summary((found,), Limits(), False))


@pytest.mark.parametrize(("scale", "explained"), [(1, 1.0), (2, 0.75)])
def test_shares_add_in_squares_and_are_checked_against_the_boards(finding, scale, explained):
    slopes = {"A": 3.0, "B": -4.0}
    effects = {
        name: dict.fromkeys(("time", "amplitude"), Effect(rms=abs(slope), mean=slope))
        for name, slope in slopes.items()
    }
    boards = [board(mean=scale * (3 * a - 4 * b), parts={"A": a, "B": b}) for a, b in ((1, 0), (0.5, -1))]
    blame = finding(boards, Sensitivity(point=0, effects=effects)).blame["time"]
    assert list(blame.shares.items()) == [("B", 0.64), ("A", 0.36)]
    assert blame.explained == pytest.approx(explained)
