"""What follows a stretch that the spikes can't resolve, where events overlap."""

import numpy as np
import pytest

from temloop import (
    Channel,
    ESpline,
    Events,
    IntegrateAndFire,
    LevelCrossing,
    Machine,
    Noise,
    Pulse,
    Rational,
    Signal,
    decode,
    encode,
)
from temloop.decoder.events.trains import Trains
from temloop.decoder.statuses import Doubt
from temloop.equations.rows import Event, as_table
from tests.host.machines import assert_recovered, fire, paper_machine, stamped
from tests.host.rough_board import Board, marks

RC = Machine([Channel(Rational((1.0, 3.0)), IntegrateAndFire(0.1))])


@pytest.mark.parametrize(
    ("machine", "times", "doubted"),
    [
        (paper_machine(0.1), [0, 0.4, 1, 1.4, 2, 4, 5], [0, 1, 2, 4, 5]),
        (paper_machine(0.1), [0, 2, 4, 6], [0, 2]),
        (paper_machine(0.1), [0, 1.02, 2.05, 3.07], [0, 1.02]),
        (RC, [0, 1, 2], [0]),
    ],
    ids=["among others", "two steps missing in a row", "further off than a merged pair", "no spline"],
)
def test_a_doubt_goes_on_along_events_that_lie_t_apart(machine, times, doubted):
    """A deviation of 1e-4 T hides a pair 0.028 T apart. The events come in two batches."""
    events, trains = as_table(Event(time, 1.0, 1e-8) for time in times), Trains(machine)
    events["doubts"][0] = Doubt.MISFIT
    trains.doubt(events[:2])
    trains.doubt(events[2:])
    assert events["time"][events["doubts"] > 0].tolist() == doubted


def test_pulses_that_never_pause_are_found_again_after_a_run_that_fires_almost_nothing():
    """Equal pulses 1.5 T apart leave this filter's output nearly flat."""
    channel = Channel(ESpline.b_spline(3.0, 2), LevelCrossing(0.036 / 0.93))
    machine = Machine([channel], noise=Noise(timing=1e-4, comparator=1e-4))
    signal, random = Signal("pulses", pulse=Pulse("rectangular", 0.5)), np.random.default_rng(9)
    sizes = np.resize([3.0, -1, -3, 1, 3, -3, 1], 200)
    sizes[60:67] = 1
    truth = Events(5 + 1.5 * np.arange(200) + random.normal(0, 0.02, 200), sizes)
    found = decode(encode(machine, signal, truth, seed=9), machine, signal)
    last = marks(Board(time_scale=1.0), found[found.time > truth.time[-41] + 0.5], truth[-40:])
    assert last.ok == 40 and not last.wrong


def test_clear_events_after_three_that_are_too_close_are_not_lost():
    channels = [
        Channel(Rational((1.0, 3.0)), LevelCrossing(0.19 / 8)),
        Channel(Rational((0.5, 1.5)), IntegrateAndFire(1 / 10.5)),
    ]
    machine = Machine(channels, noise=Noise(timing=1e-4))
    time = np.array([8.4, 13.498, 13.597, 13.608, 16.36, 24.509, 27.877, 31.654])
    truth = Events(time, np.array([-1.58, -1.42, -1.66, -1.53, -1.42, 1.35, 1.04, 1.98]))
    found = decode(stamped(fire(machine, truth, seed=1, duration=60), 1 / 8500), machine)
    assert_recovered(found[found.time > 20], truth[-3:], time=1e-3, amplitude=1e-3)
