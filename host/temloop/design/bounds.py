"""The paper's bounds on a trigger, for any E-spline and any kind of event. docs/design.md derives them.

Each makes sure that enough spikes fall after a burst has ended and before its first event meets a knot.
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
