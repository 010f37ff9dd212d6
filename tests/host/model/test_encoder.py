from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate

from temloop import (
    Channel,
    Crossing,
    ESpline,
    Events,
    InputError,
    IntegrateAndFire,
    Machine,
    Rational,
    Signal,
    Waveform,
    encode,
    filter_output,
    load_scenario,
    read_events,
    read_spikes,
)
from tests.host.machines import CASES, EXACT_CASES, PAPER_KERNEL, fire, paper_machine, stream


@pytest.mark.parametrize("name", EXACT_CASES)
def test_spikes_match_an_independent_encoder(name):
    scenario, expected = (
        load_scenario(CASES / name / "scenario.toml"),
        read_spikes(CASES / name / "spikes.csv"),
    )
    scale, events = scenario.machine.time_scale, read_events(CASES / name / "truth.csv")
    spikes = encode(scenario.machine, scenario.signal, events, duration=expected.time[-1] + 1e-3 * scale)
    for channel in range(len(scenario.machine.channels)):
        ours, theirs = spikes.channel == channel, expected.channel == channel
        np.testing.assert_allclose(spikes.time[ours], expected.time[theirs], rtol=0, atol=1e-9 * scale)
        np.testing.assert_array_equal(spikes.polarity[ours], expected.polarity[theirs])


def test_each_interval_meets_the_equation_with_leak_offset_and_dead_time():
    trigger = IntegrateAndFire(0.1, negative_threshold=0.13, dead_time=0.02, offset=0.03, leak=0.2)
    events = Events([1.0, 1.7, 6.0], [2.0, -1.5, -2.0])
    spikes = fire(Machine([Channel(Rational([1.0]), trigger)]), events, duration=30)

    def gathered(time, end):
        filtered = np.sum(events.amplitude * np.exp(events.time - time) * (time > events.time))
        return (filtered + 0.03) * np.exp(-0.2 * (end - time))

    assert set(spikes.polarity) == {1, -1}
    for start, end, polarity in zip(spikes.time + 0.02, spikes.time[1:], spikes.polarity[1:], strict=False):
        charge = integrate.quad(gathered, start, end, (end,), points=np.clip(events.time, start, end))[0]
        assert charge == pytest.approx(0.1 if polarity > 0 else -0.13, rel=1e-9)


@pytest.mark.parametrize(("margin", "count"), [(1e-9, 1), (-1e-9, 0)])
def test_a_graze_of_the_threshold_is_never_stepped_over(margin, count):
    # The integral of a hat's slope is the hat, which peaks at exactly 1.
    kernel = ESpline.b_spline(2.0, 1, derivative=True)
    machine = Machine([Channel(kernel, IntegrateAndFire(1 - margin, negative_threshold=5))])
    assert len(fire(machine, Events([0.3], [1.0]))) == count


def test_an_idle_crossing_machine_fires_where_the_reference_is_zero():
    spikes = fire(Machine([Channel(PAPER_KERNEL, Crossing(2.0, 5.0))]), Events([], []), duration=0.4)
    np.testing.assert_allclose(spikes.time, [0.05, 0.15, 0.25, 0.35], atol=1e-14)
    assert list(spikes.polarity) == [1, -1, 1, -1]


def test_input_noise_drives_the_integrator_at_its_stated_strength():
    # A random walk of diffusion D reaches ±C after C²/D on average. The short kernel has area 1e-2.
    kernel, noise = ESpline.b_spline(0.01, 0), paper_machine(1, input=1.0).noise
    spikes = fire(
        Machine([Channel(kernel, IntegrateAndFire(0.01))], noise=noise), Events([], []), duration=200
    )
    assert 200 / len(spikes) == pytest.approx(1.0, rel=0.25)


def test_noise_follows_the_seed():
    machine, events = paper_machine(0.1, timing=1e-3, comparator=1e-3, input=1e-3), stream(3, (3, 4))
    first, again, other = (fire(machine, events, seed=seed).time for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_flood_of_spikes_is_refused():
    with pytest.raises(InputError, match="raise the threshold"):
        fire(paper_machine(1e-12), stream(3, (3, 4)))


def test_a_tail_that_ends_just_at_the_level_fires_the_spikes_before_it():
    # The area is ten thresholds, which the charge nears for ever.
    machine = Machine([Channel(Rational((1.0,)), IntegrateAndFire(0.1))])
    spikes = fire(machine, Events([100.0], [1.0]))
    np.testing.assert_allclose(spikes.time[:9], 100 - np.log(1 - np.arange(1, 10) / 10), rtol=1e-12)


@pytest.mark.parametrize("leak", [0, 0.3])
def test_a_finely_sampled_waveform_meets_the_closed_form(leak):
    """The ramp t through 1/(s + 1) is t − 1 + exp(−t), and thousands of its samples overlap."""
    time, machine = (
        np.linspace(0, 4, 20_001),
        Machine([Channel(Rational([1.0]), IntegrateAndFire(0.2, leak=leak))]),
    )
    fired = np.append(0, encode(machine, Signal(), Waveform(time, time), duration=4).time)
    charges = [
        integrate.quad(lambda t, end: (t - 1 + np.exp(-t)) * np.exp(leak * (t - end)), start, end, (end,))[0]
        for start, end in pairwise(fired)
    ]
    assert len(charges) > 20 and charges == pytest.approx([0.2] * len(charges), rel=1e-8)


@pytest.mark.parametrize(
    ("time", "value"),
    [([0, 1, 1.0001, 1.37, 1.3701, 6], [0, 0, 2, 2, 0, 0]), ([0, 1.3, 2.4, 3], [0, 1, -1, 0])],
    ids=["sharp corners", "nearly even"],
)
def test_uneven_samples_are_joined_by_straight_lines(time, value):
    machine, times = Machine([Channel(Rational([1.0, 2.0]), IntegrateAndFire(0.02))]), np.linspace(0.1, 6, 30)

    def weighed(lag, now):
        return np.interp(now - lag, time, value) * (np.exp(-lag) - np.exp(-2 * lag))

    expected = [
        integrate.quad(weighed, 0, now, (now,), points=np.clip(now - time, 0, now))[0] for now in times
    ]
    found = filter_output(machine, Signal(), Waveform(time, value), times).value
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
