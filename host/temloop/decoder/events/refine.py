"""Weighted nonlinear least squares for the times and amplitudes of a few events.

Amplitudes and the slow state are linear, so they are solved for at every step and only the times are
searched (variable projection). One QR factorisation of [kernels, their derivatives, values] serves both.
"""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.events.window import Window, fill_events
from temloop.equations.algebra import orthogonalise, remove_share, solution, solve, square
from temloop.equations.rows import Estimates
from temloop.model.compiled import TRUE, ZERO, compiled, lean
from temloop.model.records import Floats

MOST_STEPS = 60
# Stop when a step would gain less than this much χ² (less still for exact spikes), or this fraction of it.
SETTLED, SETTLED_FRACTION = 1e-2, 1e-3
# A fit that is still far from the noise, and keeps this share of its χ² over this many steps, is given up.
STALLED, PATIENCE = 0.9, 6
# A tangent serves while it errs by less than this many deviations of the noise.
STRAIGHT = 0.02
# A response is far from a straight line over a longer step.
LONGEST_STEP_IN_CORES = 0.15


class Fit(NamedTuple):
    """Events in order of time."""

    events: Estimates
    chi_square: float


@compiled
def stage(window: Window, stop: int) -> Floats:
    """The slow parts' orthonormal lines on the first `stop` rows, and last what they leave of the values."""
    known = window.known
    lines = np.empty((len(known), window.head - window.frames[0].lead + stop))
    for line in range(len(lines)):
        for entry in range(lines.shape[1]):
            lines[line, entry] = known[line, entry]
    orthogonalise(lines, np.empty((len(known), len(known))))
    return lines


@lean
def project(lines: Floats, count: int, units: Floats) -> None:
    """Take the orthonormal lines of `units`, which are all but its last, out of the first `count` lines."""
    for unit in range(len(units) - 1):
        for line in range(count):
            remove_share(lines, line, units, unit)


@compiled
def tangents(window: Window, basis: Floats, events: Estimates) -> Floats:
    """Two lines an event, its own and its derivative by time, without what the slow parts can explain."""
    lines = np.empty((2 * len(events), basis.shape[1]))
    fill_events(window, events, lines, TRUE)
    project(lines, len(lines), basis)
    return lines


@compiled
def unexplained(window: Window, basis: Floats, events: Estimates) -> Floats:
    """Orthonormal lines for all that these events explain by moving a little, and last what they don't."""
    size = 2 * len(events) + 1
    lines = np.empty((size, basis.shape[1]))
    _evaluate(tangents(window, basis, events), events, basis, events.copy(), lines, np.empty((size, size)))
    return lines


@lean
def _follow(window: Window, basis: Floats, pairs: Floats, anchors: Estimates, events: Estimates) -> None:
    """Take new tangents for the events that have moved so far from their anchors that the old ones err."""
    for index in range(len(events)):
        shift = events[index].time - anchors[index].time
        # The curvature is about the slope's square over the height; a kink has ten times that.
        bend = 10 * shift**2 * square(pairs, 2 * index + 1) / math.sqrt(square(pairs, 2 * index))
        if shift and not abs(events[index].amplitude) * bend < STRAIGHT:
            anchors[index].time, own = events[index].time, pairs[2 * index : 2 * index + 2]
            fill_events(window, anchors[index : index + 1], own, TRUE)
            project(own, len(own), basis)


@lean
def _evaluate(
    pairs: Floats, anchors: Estimates, basis: Floats, events: Estimates, lines: Floats, triangle: Floats
) -> float:
    """Fill the lines and their triangle, give the events their best amplitudes, and return χ²."""
    count = len(events)
    for index in range(count):
        shift = events[index].time - anchors[index].time
        for entry in range(lines.shape[1]):
            rate = lines[count + index, entry] = pairs[2 * index + 1, entry]
            lines[index, entry] = pairs[2 * index, entry] + shift * rate
    for entry in range(lines.shape[1]):
        lines[2 * count, entry] = basis[-1, entry]
    orthogonalise(lines, triangle)
    chi_square = 0.0
    for index in range(count - 1, -1, -1):
        rest = triangle[index, -1]
        for later in range(index + 1, count):
            rest -= triangle[index, later] * events[later].amplitude
        events[index].amplitude = rest / triangle[index, index]
    for line in range(count, 2 * count + 1):
        chi_square += triangle[line, -1] ** 2
    return chi_square if chi_square >= 0 else math.inf


@lean
def _step(triangle: Floats, damping: float, band: Floats, step: Floats) -> float:
    """A Levenberg-Marquardt step of amplitude·time. Returns the gain in χ² that it promises."""
    count = len(band)
    for index in range(count):
        step[0, index] = 0.0
        for other in range(index + 1):
            band[index, other - index - 1] = 0.0
        for line in range(count, count + index + 1):
            step[0, index] += triangle[line, count + index] * triangle[line, -1]
            for other in range(index + 1):
                band[index, other - index - 1] += (
                    triangle[line, count + index] * triangle[line, count + other]
                )
        band[index, -1] *= 1 + damping
        step[1, index] = step[0, index]
    solve(band, step[:1])
    gain = 0.0
    for index in range(count):
        gain += step[0, index] * step[1, index]
    return gain


@compiled
def refine(window: Window, basis: Floats, guess: Estimates) -> Fit:
    """The best events near the guess's times, with their variances."""
    count, longest = len(guess), LONGEST_STEP_IN_CORES * window.core
    if not count:
        return Fit(guess, square(basis, len(basis) - 1))
    size = 2 * count + 1
    events, trial, lines = guess.copy(), guess.copy(), np.empty((size, basis.shape[1]))
    triangle, trial_triangle = np.empty((size, size)), np.empty((size, size))
    band, step = np.empty((count, count)), np.empty((2, count))
    pairs, anchors = tangents(window, basis, guess), guess.copy()
    chi_square = _evaluate(pairs, anchors, basis, events, lines, triangle)
    damping, share = 0.0, 1.0
    earlier = math.inf
    for steps in range(MOST_STEPS):
        if not steps % PATIENCE:
            if chi_square > max(STALLED * earlier, 2 * lines.shape[1]):
                break
            earlier = chi_square
        gain, moved = _step(triangle, damping, band, step), False
        for index in range(count):
            event = events[index]
            shift = step[0, index] / event.amplitude if event.amplitude else 0.0
            trial[index].time = event.time + share * min(max(shift, -longest), longest)
            trial[index].amplitude = event.amplitude
            moved |= trial[index].time != event.time
        if not (
            moved and gain > SETTLED * min(chi_square / lines.shape[1], 1.0) + SETTLED_FRACTION * chi_square
        ):
            break
        _follow(window, basis, pairs, anchors, trial)
        trial_chi_square = _evaluate(pairs, anchors, basis, trial, lines, trial_triangle)
        window.frames[0].credit -= 300 + size * (size + len(basis)) * (6 + lines.shape[1] / 8)
        if trial_chi_square < chi_square:
            events, trial, triangle, trial_triangle = trial, events, trial_triangle, triangle
            chi_square = trial_chi_square
            damping, share = damping / 30 if damping > 1e-4 else 0.0, min(3 * share, 1.0)
        elif gain < SETTLED or damping > 1e3:
            break
        elif share > 0.1:
            # Close events leave a narrow valley, which a shorter step follows and a damped one doesn't.
            share /= 4
        else:
            damping, share = max(30 * damping, 1e-3), 0.25
    covariance = solution(triangle, ZERO)[1]
    for index in range(count):
        events[index].amplitude_variance = covariance[index, index]
        events[index].time_variance = covariance[count + index, count + index] / events[index].amplitude ** 2
        trial[index] = events[index]
    for index in range(count):
        place = 0
        for other in range(count):
            place += trial[other].time < trial[index].time or (
                trial[other].time == trial[index].time and other < index
            )
        events[place] = trial[index]
    return Fit(events, chi_square)
