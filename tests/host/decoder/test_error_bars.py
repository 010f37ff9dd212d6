"""Error bars when the timer is the only noise. `benchmarks/error_bars.py` runs the same with more events."""

import numpy as np
import pytest

from temloop import Channel, ESpline, IntegrateAndFire, LevelCrossing, Machine, Rational, SigmaDelta, decode
from temloop.decoder.statuses import Doubt, statuses
from tests.host.machines import TIMED_TRIGGERS, fire, stamped, stream, timer_only
from tests.host.rough_board import Board, marks

# Idle intervals of 800 ticks and a part of one.
NEARLY_WHOLE = {
    f"{name}, {part:.2f} tick": make(1 + part / 800)
    for part in (0.02, 1 / 3, 0.5)
    for name, make in {
        "biased": lambda longer: IntegrateAndFire(0.2 * longer, bias=4),
        "sigma-delta": lambda longer: SigmaDelta(0.1 * longer, 4),
    }.items()
}


@pytest.mark.parametrize("name", TIMED_TRIGGERS | NEARLY_WHOLE)
def test_the_intervals_cover_and_no_ok_event_is_wrong(name):
    result = timer_only((TIMED_TRIGGERS | NEARLY_WHOLE)[name], 1000)
    assert result.ok == 1000 and not result.wrong
    assert min(result.covered) > 0.9 and max(result.covered) < 0.99


@pytest.mark.parametrize(
    "channel",
    [
        Channel(Rational([1, 2]), SigmaDelta(0.0625, 1.25)),
        Channel(ESpline.b_spline(2.0, 1), LevelCrossing(0.1)),
    ],
    ids=["a sigma-delta on a slow tail", "level crossing on straight slopes"],
)
def test_spikes_that_the_signal_keeps_in_step_with_the_timer(channel):
    machine, truth = Machine([channel]), stream(1000, (10, 14), seed=2)
    found = decode(stamped(fire(machine, truth), 1 / 16_000), machine)
    result = marks(Board(time_scale=1.0), found, truth)
    assert len(found) == result.ok == 1000 and not result.wrong and min(result.covered) > 0.9


def test_any_doubt_that_is_reported_costs_the_status_ok():
    doubts = [doubt for doubt in Doubt if doubt is not Doubt.NOISE]
    assert statuses(np.array([0])) == ["ok"] and "ok" not in statuses(np.array(doubts))
    both = (
        Doubt.UNRESOLVED | Doubt.NEAR_GAP,
        Doubt.UNRESOLVED | Doubt.UNCALIBRATED,
        Doubt.RESTARTED | Doubt.UNCALIBRATED,
    )
    assert statuses(np.array(both)).tolist() == ["gap", "uncertain", "out-of-range"]
