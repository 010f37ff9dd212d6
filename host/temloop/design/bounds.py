"""The paper's bounds on a trigger, for any E-spline and any kind of event.

Each makes sure that enough spikes fall after a burst has ended and before its first event meets a knot.

A kernel has order P and knot spacing T. A burst has K events of one sign within a span Δ, with sizes from
A_min to A_max, and an event lasts from −ε to ε. H(t) is the integral, up to t, of the response to an event of
size 1 at time 0. From the burst's end to the first knot, each interval between spikes is one linear equation
in the P moments, so P + 1 spikes must fall there.

1. The integrator starts with an unknown charge between −C and C. So spike n comes when the burst has brought
   between (n − 1)·C and (n + 1)·C.
2. Spike 2 comes after the burst if C > A_max·[H(ε) + (K − 1)·H(Δ + ε)].
3. Spikes 2 to P + 2 then serve, and the last has come once the charge reaches (P + 3)·C.
4. That is before the knot if C < A_min·[H(T − ε) + (K − 1)·H(T − Δ − ε)] / (P + 3).

Proposition 7 as printed counts H(T) for every event. That overstates the charge, since H grows like t^P: for
P = 4, K = 2, Δ = 0.2 T and ω₀ = π/3 it allows 0.0114, where this bound allows 0.0081. Single events, and
bursts at order 2, keep the paper's own bounds.
"""

import math

import numpy as np

from temloop.model.kernels import ESpline
from temloop.model.machine import Machine
from temloop.model.piecewise import Piecewise
from temloop.model.signal import Signal, response

Span = tuple[float, float]

GRID_POINTS = 2049
# A dip below zero of this share of the peak is rounding error.
ROUNDING = 1e-9


def splines(machine: Machine) -> list[ESpline]:
    """The channels' kernels, but for any that is no E-spline."""
    return [channel.kernel for channel in machine.channels if isinstance(channel.kernel, ESpline)]


def pulse_ends(signal: Signal) -> Span:
    """When an event begins and ends, counted from its time."""
    if signal.pulse is None:
        return 0.0, 0.0
    outline = signal.pulse.outline()
    return outline.start, outline.end


def event_length(signal: Signal) -> float:
    start, end = pulse_ends(signal)
    return end - start


def burst_span(signal: Signal) -> float:
    return signal.burst_span if signal.burst_size > 1 else 0.0


def peak(shape: Piecewise) -> float:
    """The largest magnitude, to more digits than `Piecewise.peak` has."""
    time = np.union1d(np.linspace(shape.start, shape.end, GRID_POINTS), shape.knots)
    return float(np.abs(shape.on_piece(shape.piece_at(time), time)).max())


def keeps_its_sign(kernel: ESpline, signal: Signal) -> bool:
    """Whether the response stays positive up to the first knot, which the counting of spikes relies on."""
    shape = response(kernel, signal)
    time = shape.start + np.linspace(0, kernel.time_scale, GRID_POINTS)[:-1]
    return bool(shape(time).min() >= -ROUNDING * shape.peak)


def threshold_range(
    kernel: ESpline, signal: Signal, least_amplitude: float, most_amplitude: float, *, alone: bool = False
) -> Span:
    """The open range for full bursts of one sign; it may be empty. An event `alone` meets no old charge."""
    charge = response(kernel, signal).integral()[0]
    start, end = pulse_ends(signal)
    size, span, order = signal.burst_size, burst_span(signal), kernel.order
    lower = most_amplitude * float(charge(end) + (size - 1) * charge(end + span))
    knot = start + kernel.time_scale
    # An order of 1 ends at its knot, where a Piecewise already reads zero.
    first, last = charge(np.nextafter([knot, knot - span], -math.inf)).tolist()
    if size == 1:
        share = first / (order + (1 if alone else 2))
    elif order == 2:
        share = size * last / (order + 3)
    else:
        share = (first + (size - 1) * last) / (order + 3)
    return max(lower, 0.0), least_amplitude * share


def least_reference_amplitude(kernel: ESpline, signal: Signal, most_amplitude: float) -> float:
    return signal.burst_size * most_amplitude * peak(response(kernel, signal))


def reference_frequency_range(kernel: ESpline, signal: Signal) -> Span:
    """In hertz. The range is open, and may be empty."""
    # Crossings come in pairs round the reference's crests.
    periods = kernel.order / 2 + (0.5 if kernel.order % 2 else 0.25)
    clear = kernel.time_scale - event_length(signal)
    if signal.burst_size == 1:
        return periods / clear, math.inf
    return (periods + 0.5) / clear, 1 / (2 * signal.burst_span)
