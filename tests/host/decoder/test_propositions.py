"""The paper's propositions: inputs within their conditions come back exactly by `ideal`, alone or not."""

import math

import numpy as np
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from temloop.decoder import decode
from temloop.design import bounds
from temloop.design.conditions import broken_conditions
from temloop.equations.reading import LEVEL_ROUNDING, ROOT_ROUNDING
from temloop.model.encoder import encode
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine
from temloop.model.records import Events
from temloop.model.signal import Pulse, Signal, response
from temloop.model.triggers import Crossing, IntegrateAndFire

LEAST, MOST = 1.0, 2.0
EXACT, LOOSEST = 1e-9, 1e-3
ROUNDING = 3e-11

# Shrinking a failure would take minutes.
quick = settings(max_examples=20, deadline=None, derandomize=True, phases=[Phase.generate])
time_scales = st.floats(-9, 2.5).map(lambda power: 10.0**power)
# Where a value lies in its open range.
shares = st.floats(0.01, 0.99)
# The highest frequency times T, up to the paper's π/L for order 2.
turns = st.floats(0.3, math.pi / 2)


def paper_kernels(time_scale, turn, channels=1, order=2, derivative=False):
    frequencies = np.linspace(turn, -turn, channels * order)[: channels * order // 2] / time_scale
    return [
        ESpline(order * time_scale, frequencies=tuple(own), derivative=derivative)
        for own in frequencies.reshape(channels, -1)
    ]


def draw_events(data, kernel, signal, count, full=True):
    """Bursts of one sign, from one support apart. No two events of a burst are closer than a fifth of it."""
    least_spacing = kernel.support + bounds.event_length(signal)
    times, amplitudes, end = [], [], 0.0
    for _ in range(count):
        size = signal.burst_size if full else data.draw(st.integers(1, signal.burst_size))
        start = end + least_spacing * data.draw(st.floats(1.001, 2))
        gaps = [data.draw(st.floats(0.4, 1)) * signal.burst_span / (size - 1) for _ in range(size - 1)]
        times += list(start + np.cumsum([0, *gaps]))
        sign, end = data.draw(st.sampled_from([-1, 1])), times[-1]
        amplitudes += [sign * data.draw(st.floats(LEAST, MOST)) for _ in range(size)]
    return Events(times, amplitudes)


def draw_threshold(data, kernels, *signals, alone=False):
    ranges = [bounds.threshold_range(k, s, LEAST, MOST, alone=alone) for k in kernels for s in signals]
    lower, upper = max(each[0] for each in ranges), min(each[1] for each in ranges)
    assume(lower < upper)
    # A lower threshold only adds spikes, and time.
    lower = max(lower, upper / 5)
    return IntegrateAndFire(lower + data.draw(shares) * (upper - lower))


def draw_reference(data, kernels, signal):
    lower, upper = bounds.reference_frequency_range(kernels[0], signal)
    least = max(bounds.least_reference_amplitude(kernel, signal, MOST) for kernel in kernels)
    frequency = lower + data.draw(shares) * (min(upper, 3 * lower) - lower)
    return Crossing(least * (1 + data.draw(shares)), frequency)


def tolerance(kernel, signal, truth):
    """Prony's method amplifies rounding by 1/angle^(2K−1), for K events that are `angle` apart in phase."""
    if signal.burst_size == 1:
        return EXACT
    step = 2 * max(kernel.frequencies, default=1 / kernel.time_scale) / (2 * signal.burst_size - 1)
    angle = min(np.diff(truth.time).min() * step, 1)
    return min(EXACT + ROUNDING / angle ** (2 * signal.burst_size - 1), LOOSEST)


def significance(machine, spikes, truth):
    """Each amplitude over its Cramér-Rao bound, if crossings are as exact as a root finder makes them."""
    trigger, lags = machine.channels[0].trigger, spikes.time[:, None] - truth.time
    shapes = [response(channel.kernel) for channel in machine.channels]
    columns = sum(
        np.hstack([shape(lags), shape.derivative()(lags) * machine.time_scale])
        * (spikes.channel == index)[:, None]
        for index, shape in enumerate(shapes)
    )
    turn = 2 * np.pi * trigger.frequency * machine.time_scale
    std = trigger.amplitude * math.hypot(LEVEL_ROUNDING, turn * ROOT_ROUNDING)
    _, singular, right = np.linalg.svd(columns / std, full_matrices=False)
    return np.abs(truth.amplitude) / np.linalg.norm(right.T / singular, axis=1)[: len(truth)]


def assert_recovered(data, kernels, trigger, signal, count=3, full=True):
    alone = data.draw(st.booleans())
    machine = Machine(tuple(Channel(kernel, trigger) for kernel in kernels))
    truth = draw_events(data, kernels[0], signal, count, full)
    spacing = math.inf if count == 1 else kernels[0].support + bounds.event_length(signal)
    limits = {"least_amplitude": LEAST, "most_amplitude": MOST, "least_spacing": spacing}
    assert broken_conditions(machine, signal, **limits) == []
    spikes = encode(machine, signal, truth)
    decoded = decode(spikes, machine, signal, method="ideal", alone=alone)
    assert len(decoded) == len(truth) and set(decoded.status) <= {"ok", "uncertain"}
    # Neighbours count as resolved at twelve deviations of each, so the bound itself can rule out `ok`.
    if not isinstance(trigger, Crossing) or significance(machine, spikes, truth).min() > 24:
        assert set(decoded.status) == {"ok"}
    allowed = tolerance(kernels[0], signal, truth)
    np.testing.assert_allclose(decoded.time, truth.time, rtol=0, atol=allowed * machine.time_scale)
    np.testing.assert_allclose(decoded.amplitude, truth.amplitude, rtol=allowed)


def bursts(data, time_scale, size, longest, kind="diracs"):
    return Signal(kind, burst_size=size, burst_span=time_scale * data.draw(st.floats(longest / 2, longest)))


@quick
@given(st.data(), time_scales, turns)
def test_proposition_1_one_dirac_by_crossing(data, time_scale, turn):
    kernels = paper_kernels(time_scale, turn)
    assert_recovered(data, kernels, draw_reference(data, kernels, Signal()), Signal(), count=1)


@quick
@given(st.data(), time_scales, turns)
def test_proposition_2_stream_by_crossing(data, time_scale, turn):
    kernels = paper_kernels(time_scale, turn)
    assert_recovered(data, kernels, draw_reference(data, kernels, Signal()), Signal())


@quick
@given(st.data(), time_scales, st.floats(1, math.pi / 2), st.integers(2, 3))
def test_proposition_3_bursts_by_crossing(data, time_scale, turn, size):
    kernels, signal = paper_kernels(time_scale, turn, size), bursts(data, time_scale, size, 0.28)
    assert_recovered(data, kernels, draw_reference(data, kernels, signal), signal)


@quick
@given(st.data(), time_scales, turns)
def test_proposition_4_one_dirac_by_firing(data, time_scale, turn):
    kernels = paper_kernels(time_scale, turn)
    assert_recovered(data, kernels, draw_threshold(data, kernels, Signal(), alone=True), Signal(), count=1)


@quick
@given(st.data(), time_scales, turns)
def test_proposition_5_stream_by_firing(data, time_scale, turn):
    kernels = paper_kernels(time_scale, turn)
    assert_recovered(data, kernels, draw_threshold(data, kernels, Signal()), Signal())


@quick
@given(st.data(), time_scales, st.floats(1, math.pi / 2), st.integers(2, 3))
def test_proposition_6_bursts_on_several_channels(data, time_scale, turn, size):
    kernels, signal = paper_kernels(time_scale, turn, size), bursts(data, time_scale, size, 0.25)
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal), signal)


@quick
@given(st.data(), time_scales, st.floats(0.3, math.pi / 4))
def test_proposition_7_bursts_on_one_channel(data, time_scale, turn):
    kernels, signal = paper_kernels(time_scale, turn, order=4), bursts(data, time_scale, 2, 0.45)
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal), signal)


@quick
@given(st.data(), time_scales, turns)
def test_bursts_that_are_not_full(data, time_scale, turn):
    kernels, signal = paper_kernels(time_scale, turn, 2), bursts(data, time_scale, 2, 0.25)
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal, Signal()), signal, full=False)


@quick
@given(st.data(), time_scales, turns, st.sampled_from(["cos2", "rectangular", "gaussian", "sampled"]))
def test_pulses(data, time_scale, turn, shape):
    width = time_scale * data.draw(st.floats(0.02, 0.3)) / (7.4 if shape == "gaussian" else 1)
    signal = Signal("pulses", pulse=Pulse(shape, width, samples=(0, 1, 0.3, 0) * (shape == "sampled")))
    kernels = paper_kernels(time_scale, turn)
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal), signal)


@quick
@given(st.data(), time_scales, turns, st.sampled_from([2, 4]))
def test_piecewise_constant(data, time_scale, turn, order):
    kernels, signal = paper_kernels(time_scale, turn, order=order, derivative=True), Signal("steps")
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal), signal)


@quick
@given(st.data(), time_scales, turns, st.sampled_from([(2, 2), (1, 4)]), st.sampled_from([0.03, 0.1, 0.25]))
def test_close_steps(data, time_scale, turn, layout, longest):
    kernels = paper_kernels(time_scale, turn, *layout, derivative=True)
    signal = bursts(data, time_scale, 2, longest, "steps")
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal), signal)


@quick
@given(st.data(), time_scales, st.sampled_from([(1, 1), (2, 1), (3, 1), (3, 2)]))
def test_polynomial_reproduction_with_b_splines(data, time_scale, layout):
    degree, size = layout
    kernels = [ESpline.b_spline((degree + 1) * time_scale, degree)]
    signal = bursts(data, time_scale, size, 0.4) if size > 1 else Signal()
    assert_recovered(data, kernels, draw_threshold(data, kernels, signal), signal)


@quick
@given(
    st.data(), time_scales, st.lists(st.sampled_from([0.5, 1, 1.5, 2]), min_size=2, max_size=3), st.booleans()
)
def test_real_and_repeated_exponents_with_both_triggers(data, time_scale, rates, crossing):
    kernels = [ESpline(len(rates) * time_scale, decay_rates=tuple(rate / time_scale for rate in rates))]
    trigger = (draw_reference if crossing else draw_threshold)(data, kernels, Signal())
    assert_recovered(data, kernels, trigger, Signal())


def test_three_events_with_no_spike_between_their_knots():
    """Proposition 3 at its worst: only the moments part them, so rounding counts with 1/angle⁵."""
    kernels, signal = paper_kernels(1.0, 1.1719182359434845, 3), Signal(burst_size=3, burst_span=0.158)
    trigger = Crossing(6.931904256812832, 3.116831086451455)
    machine = Machine(tuple(Channel(kernel, trigger) for kernel in kernels))
    truth = Events([6.17957905, 6.22489929, 6.2643596], [-1.08397143, -1.35789414, -1.5])
    decoded = decode(encode(machine, signal, truth), machine, signal, method="ideal", alone=True)
    assert decoded.status.tolist() == ["ok"] * 3
    np.testing.assert_allclose(decoded.amplitude, truth.amplitude, rtol=tolerance(kernels[0], signal, truth))
