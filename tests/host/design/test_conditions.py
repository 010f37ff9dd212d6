"""The bounds against the paper's closed forms, and the sentences that name them."""

import math

import numpy as np
import pytest
from scipy.integrate import dblquad

from temloop.design import bounds
from temloop.design.conditions import broken_conditions
from temloop.model.encoder import encode
from temloop.model.kernels import ESpline, Rational
from temloop.model.machine import Channel, Machine
from temloop.model.records import Events
from temloop.model.signal import Pulse, Signal
from temloop.model.triggers import Crossing, IntegrateAndFire

OMEGA = math.pi / 3
FAST, SLOW = ESpline(2, frequencies=(OMEGA,)), ESpline(2, frequencies=(OMEGA / 3,))
FOURTH = ESpline(4, frequencies=(OMEGA, OMEGA / 3))
PAIRS = Signal(burst_size=2, burst_span=0.2)


def charge(time):
    return (1 - math.cos(OMEGA * time)) / OMEGA**2


def broken(kernels, trigger, signal=None, spacing=5.0):
    machine = Machine(tuple(Channel(kernel, trigger) for kernel in kernels))
    return broken_conditions(
        machine, signal or Signal(), least_amplitude=1, most_amplitude=2, least_spacing=spacing
    )


@pytest.mark.parametrize("unit", [1e-9, 1, 60])
def test_threshold_bounds_are_the_papers_at_any_time_scale(unit):
    kernel, pairs = (
        ESpline(2 * unit, frequencies=(OMEGA / unit,)),
        Signal(burst_size=2, burst_span=0.2 * unit),
    )
    ranges = [
        bounds.threshold_range(kernel, Signal(), 1, 2, alone=True),
        bounds.threshold_range(kernel, Signal(), 1, 2),
        bounds.threshold_range(kernel, pairs, 1, 2),
    ]
    expected = [(0, charge(1) / 3), (0, 0.1139863), (2 * charge(0.2), 2 * charge(0.8) / 5)]
    np.testing.assert_allclose(np.array(ranges) / unit**2, expected, rtol=1e-6, atol=1e-12)


def test_real_exponents_follow_their_closed_form():
    # The kernel starts as exp(-t) - exp(-2t).
    expected = (1 - math.exp(-1)) - (1 - math.exp(-2)) / 2
    upper = bounds.threshold_range(ESpline(2, decay_rates=(1, 2)), Signal(), 3, 5)[1]
    assert upper == pytest.approx(3 * expected / 4)


def test_pulse_bounds_match_a_double_integral():
    def gathered(until):
        def integrand(time, centre):
            return math.cos(math.pi * centre / 0.2) ** 2 * math.sin(OMEGA * (time - centre)) / OMEGA

        return dblquad(integrand, -0.1, 0.1, lambda centre: centre, until)[0]

    found = bounds.threshold_range(FAST, Signal("pulses", pulse=Pulse("cos2", 0.2)), 1, 2)
    assert found == pytest.approx((2 * gathered(0.1), gathered(0.9) / 4))


def test_the_printed_single_channel_bound_fails_where_the_corrected_one_holds():
    def spikes_before_knot(threshold):
        machine = Machine((Channel(FOURTH, IntegrateAndFire(threshold)),))
        # An earlier event leaves almost a whole threshold of the wrong sign in the integrator.
        area = np.prod(np.sinc(np.array(FOURTH.frequencies) / (2 * np.pi)) ** 2)
        time = encode(machine, PAIRS, Events([0, 10, 10.2], [-0.999 * threshold / area, 1, 1])).time
        return np.count_nonzero((time > 10.2) & (time < 11))

    assert spikes_before_knot(0.0114) < 5
    assert spikes_before_knot(0.999 * bounds.threshold_range(FOURTH, PAIRS, 1, 1)[1]) >= 5


def test_reference_bounds_are_the_papers():
    assert bounds.reference_frequency_range(FAST, Signal()) == (1.25, math.inf)
    assert bounds.reference_frequency_range(FAST, PAIRS) == pytest.approx((1.75, 2.5))
    assert bounds.least_reference_amplitude(FAST, PAIRS, 2) == pytest.approx(4 * math.sin(OMEGA) / OMEGA)


@pytest.mark.parametrize(
    "setup",
    [
        ([FAST], IntegrateAndFire(0.11), None, 2.0),
        ([FAST], IntegrateAndFire(0.15), None, math.inf),
        ([FAST, SLOW], IntegrateAndFire(0.12), PAIRS),
        ([FOURTH], IntegrateAndFire(0.008), PAIRS),
        ([FAST], Crossing(2.1, 1.26)),
        ([FAST, SLOW], Crossing(4.1, 1.76), PAIRS),
    ],
)
def test_the_papers_examples_break_nothing(setup):
    assert broken(*setup) == []


@pytest.mark.parametrize(
    ("setup", "name", "words"),
    [
        (([FAST], IntegrateAndFire(0.115)), "threshold", "below 0.114 "),
        (([FAST], IntegrateAndFire(0.1, negative_threshold=0.2)), "threshold", "and is 0.2"),
        (([FAST, SLOW], IntegrateAndFire(0.01), PAIRS), "threshold", "above 0.03998 and below 0.1207"),
        (([FOURTH], IntegrateAndFire(0.0114), PAIRS), "threshold", "below 0.00809"),
        (
            ([FAST, SLOW], IntegrateAndFire(0.1), Signal(burst_size=2, burst_span=0.6)),
            "threshold",
            "none fits",
        ),
        (([FAST], IntegrateAndFire(0.1), None, 1.9), "spacing", "at least 2 s"),
        (([FAST], IntegrateAndFire(0.1), PAIRS), "number of exponents", "at least 4"),
        (
            ([FAST, SLOW], IntegrateAndFire(0.1), Signal(burst_size=2, burst_span=1)),
            "burst span",
            "below 1 s",
        ),
        (([FAST], IntegrateAndFire(0.1), Signal("pulses", pulse=Pulse("cos2", 1))), "pulse width", "T = 1 s"),
        (([ESpline(2, frequencies=(2,))], IntegrateAndFire(0.01)), "kernel's frequencies", "1.571 rad/s"),
        (
            ([ESpline(2, decay_rates=(2, 3), derivative=True)], IntegrateAndFire(1e-3)),
            "response's sign",
            "knot",
        ),
        (([Rational((1, 2))], IntegrateAndFire(0.01)), "kernel", "E-spline"),
        (([FAST], Crossing(1.6, 1.3)), "reference amplitude", "above 1.654"),
        (([FAST], Crossing(2.1, 1.2)), "reference frequency", "above 1.25 Hz"),
        (([FAST, SLOW], Crossing(4.1, 3), PAIRS), "reference frequency", "below 2.5 Hz"),
    ],
)
def test_a_broken_condition_is_named_with_its_range(setup, name, words):
    (sentence,) = broken(*setup)
    assert f"condition on the {name} is broken" in sentence
    assert words in sentence
