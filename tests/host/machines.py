"""Machines and signals that several tests share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from temloop import (
    Channel,
    Crossing,
    ESpline,
    Events,
    IntegrateAndFire,
    LevelCrossing,
    Machine,
    Noise,
    SigmaDelta,
    Signal,
    decode,
    encode,
    load_scenario,
)
from tests.host.rough_board import Board, marks

CASES = Path(__file__).parents[1] / "cases"
EXACT_CASES = sorted(path.parent.name for path in CASES.glob("*/scenario.toml"))
PAPER_KERNEL = ESpline(2.0, frequencies=[np.pi / 3])
# With a tick of T/16,000, the idle intervals of these round figures are whole numbers of ticks.
TIMED_TRIGGERS = {
    "integrate-and-fire": IntegrateAndFire(0.11),
    "with a bias": IntegrateAndFire(0.2, bias=4),
    "sigma-delta": SigmaDelta(0.1, 4),
    "level crossing": LevelCrossing(0.08),
    "crossing": Crossing(3, 10),
}


def paper_machine(threshold, **noise):
    return Machine([Channel(PAPER_KERNEL, IntegrateAndFire(threshold))], noise=Noise(**noise))


def stream(count, spacing, *, sizes=(1, 2), seed=0, scale=1.0):
    random = np.random.default_rng(seed)
    time = scale * (1 + np.cumsum(random.uniform(*spacing, count)))
    return Events(time, random.uniform(*sizes, count) * random.choice([-1, 1], count))


def stamped(spikes, tick, shift=0.0):
    """As a timer would see them."""
    return replace(spikes, time=np.round((spikes.time + shift) / tick) * tick, tick=tick, until=-np.inf)


def only(spikes, kept, **changes):
    return replace(
        spikes,
        time=spikes.time[kept],
        channel=spikes.channel[kept],
        polarity=spikes.polarity[kept],
        **changes,
    )


def fire(machine, events, **options):
    return encode(machine, Signal(), events, **options)


def timed(trigger, events):
    """The spikes of the paper's kernel and this trigger, with a timer as the only noise; and the machine."""
    machine = Machine([Channel(PAPER_KERNEL, trigger)])
    return stamped(fire(machine, events), 1 / 16_000), machine


def timer_only(trigger, count):
    truth = stream(count, (2.5, 4), seed=2)
    return marks(Board(time_scale=1.0), decode(*timed(trigger, truth)), truth)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_recovered(found, truth, *, time, amplitude):
    assert list(found.status) == ["ok"] * len(truth)
    np.testing.assert_allclose(found.time, truth.time, rtol=0, atol=time)
    np.testing.assert_allclose(found.amplitude, truth.amplitude, rtol=amplitude)


def quiet(example):
    """A bundled scenario without its parts' noise and its surroundings."""
    return load_scenario(example).with_values({"circuit.noise": False, "surroundings": {}})
