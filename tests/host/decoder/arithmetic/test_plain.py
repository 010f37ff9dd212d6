"""The compiled loop is only a shortcut: the decisions in Python give the same events without it."""

import numpy as np
import pytest

from temloop import Signal, decode
from temloop.decoder.events.tracker import Tracker
from tests.host.machines import TIMED_TRIGGERS, fire, paper_machine, stream, timed
from tests.host.rough_board import Board, calibrated, events_for, spikes_of

BOARD = Board(hum=(4e-3, 4e-3), offset=(6e-3, 9e-3), stretch=(0, 2e-3))


def inputs(name):
    if name in TIMED_TRIGGERS:
        return *timed(TIMED_TRIGGERS[name], stream(200, (2.5, 4))), Signal()
    if name == "input noise":
        machine = paper_machine(0.11, input=0.01)
        return fire(machine, stream(200, (2.5, 4))), machine, Signal()
    return spikes_of(BOARD, events_for(BOARD, 200, seed=0), 0), *calibrated(BOARD, seed=0).setup()


@pytest.mark.parametrize("name", [*TIMED_TRIGGERS, "input noise", "drift and hum"])
def test_plain_windows_give_what_the_decisions_would(name, monkeypatch):
    given, handed_back, decode_window = inputs(name), [], Tracker._decode_window
    monkeypatch.setattr(
        Tracker, "_decode_window", lambda *both: handed_back.append(1) or decode_window(*both)
    )
    quick = decode(*given)
    assert len(handed_back) < 30
    monkeypatch.setattr(Tracker, "_may_be_plain", lambda self: False)
    slow = decode(*given)
    assert quick.status.tolist() == slow.status.tolist() == ["ok"] * 200
    # Their windows can end at other rows, which moves an event within its error bars.
    for figure in ("time", "amplitude"):
        stds = getattr(quick, f"{figure}_std"), getattr(slow, f"{figure}_std")
        apart = np.abs(getattr(quick, figure) - getattr(slow, figure)) / stds[1]
        assert np.median(apart) < 0.1 and apart.max() < 2
        assert np.median(stds[0] / stds[1]) == pytest.approx(1, abs=0.02)
