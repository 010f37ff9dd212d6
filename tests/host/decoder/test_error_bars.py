"""Error bars when the timer is the only noise. `benchmarks/error_bars.py` runs the same with more events."""

import numpy as np
import pytest

from temloop import IntegrateAndFire, SigmaDelta
from temloop.decoder.statuses import Doubt, statuses
from tests.host.machines import TIMED_TRIGGERS, timer_only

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


def test_any_doubt_that_is_reported_costs_the_status_ok():
    doubts = [doubt for doubt in Doubt if doubt is not Doubt.NOISE]
    assert statuses(np.array([0])) == ["ok"] and "ok" not in statuses(np.array(doubts))
    both = (
        Doubt.UNRESOLVED | Doubt.NEAR_GAP,
        Doubt.UNRESOLVED | Doubt.UNCALIBRATED,
        Doubt.RESTARTED | Doubt.UNCALIBRATED,
    )
    assert statuses(np.array(both)).tolist() == ["gap", "uncertain", "out-of-range"]
