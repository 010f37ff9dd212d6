"""Weighted nonlinear least squares for the times and amplitudes of a few events.

Amplitudes are linear, so they are solved for at every step and only the times are searched
(variable projection). One QR factorisation of [kernels, their derivatives, values] serves both.
"""

import math

import numpy as np

from temloop.equations.columns import fill_column
from temloop.equations.covariance import dot, solve, whiten
from temloop.equations.rows import EVENT, Estimates, Model, Rows
from temloop.model.compiled import compiled
from temloop.model.records import Floats

MOST_STEPS = 60
# Stop when a step would gain less than this much χ² (less still for exact spikes), or this fraction of it.
SETTLED = 1e-3
SETTLED_FRACTION = 1e-6
LONGEST_STEP_IN_CORES = 0.15
DEPENDENT = 1e-13


@compiled
def orthogonalise(lines: Floats) -> Floats:
    """Gram-Schmidt in place; returns the triangle. A dependent line becomes zero, with a tiny pivot."""
    triangle = np.zeros((len(lines), len(lines)))
    for index in range(len(lines)):
        line = lines[index]
        size = math.sqrt(dot(line, line))
        for earlier in range(index):
            share = triangle[earlier, index] = dot(lines[earlier], line)
            for row in range(len(line)):
                line[row] -= share * lines[earlier, row]
        left = math.sqrt(dot(line, line))
        triangle[index, index] = max(left, DEPENDENT * size, 1e-100)
        scale = 1 / left if left > DEPENDENT * size else 0.0
        for row in range(len(line)):
            line[row] *= scale
    return triangle


@compiled
def whitened_lines(model: Model, rows: Rows, factor: Floats, times: Floats) -> Floats:
    """The events' kernels, their derivatives by time, and last the rows' values."""
    count = len(times)
    lines = np.empty((2 * count + 1, len(rows)))
    for event in range(count):
        fill_column(model.table, rows, times[event], lines[event], lines[count + event])
    for row in range(len(rows)):
        lines[-1, row] = rows[row]["value"]
    whiten(factor, lines)
    return lines


@compiled
def _evaluate(model: Model, rows: Rows, factor: Floats, times: Floats) -> tuple[Floats, Floats, float]:
    """The triangle, the best amplitudes for these times, and χ²."""
    count = len(times)
    triangle = orthogonalise(whitened_lines(model, rows, factor, times))
    amplitudes, chi_square = np.empty(count), 0.0
    for event in range(count - 1, -1, -1):
        rest = triangle[event, -1] - dot(triangle[event, event + 1 : count], amplitudes[event + 1 :])
        amplitudes[event] = rest / triangle[event, event]
    for line in range(count, 2 * count + 1):
        chi_square += triangle[line, -1] ** 2
    return triangle, amplitudes, chi_square


@compiled
def _step(triangle: Floats, amplitudes: Floats, damping: float, longest: float) -> tuple[Floats, float]:
    """A Levenberg-Marquardt step of the times, and the gain in χ² that it promises."""
    count = len(amplitudes)
    band, step = np.zeros((count, count)), np.zeros(count)
    for event in range(count):
        for line in range(count, count + event + 1):
            step[event] += triangle[line, count + event] * triangle[line, -1]
            for other in range(event + 1):
                band[event, event - other] += triangle[line, count + event] * triangle[line, count + other]
        band[event, 0] *= 1 + damping
    gradient = step.copy()
    solve(band, step)
    gain = dot(gradient, step)
    for event in range(count):
        step[event] = (
            min(max(step[event] / amplitudes[event], -longest), longest) if amplitudes[event] else 0.0
        )
    return step, gain


@compiled
def refine(model: Model, rows: Rows, factor: Floats, times: Floats) -> tuple[Estimates, float]:
    """The best events near `times`, in the same order, and their χ²."""
    triangle, amplitudes, chi_square = _evaluate(model, rows, factor, times)
    damping, share = 0.0, 1.0
    for _ in range(MOST_STEPS):
        trial, gain = _step(triangle, amplitudes, damping, LONGEST_STEP_IN_CORES * model.core)
        moved = False
        for event in range(len(times)):
            trial[event] = times[event] + share * trial[event]
            moved |= trial[event] != times[event]
        if not (moved and gain > SETTLED * min(chi_square / len(rows), 1.0) + SETTLED_FRACTION * chi_square):
            break
        result = _evaluate(model, rows, factor, trial)
        if result[2] < chi_square:
            triangle, amplitudes, chi_square = result
            times = trial
            damping, share = damping / 30 if damping > 1e-4 else 0.0, min(3 * share, 1.0)
        elif gain < SETTLED:
            break
        elif share > 0.1:
            # Close events leave a narrow valley, which a shorter step follows and a damped one doesn't.
            share /= 4
        else:
            damping, share = max(30 * damping, 1e-3), 0.25
    return describe(triangle, times, amplitudes), chi_square


@compiled
def describe(triangle: Floats, times: Floats, amplitudes: Floats) -> Estimates:
    """Events with the covariance that the triangle gives them."""
    count = len(times)
    inverse = np.zeros((2 * count, 2 * count))
    for column in range(2 * count):
        for row in range(column, -1, -1):
            rest = 1.0 if row == column else 0.0
            for inner in range(row + 1, column + 1):
                rest -= triangle[row, inner] * inverse[inner, column]
            inverse[row, column] = rest / triangle[row, row]
    events = np.zeros(count, EVENT)
    for index in range(count):
        event, size, shift = events[index], inverse[index], inverse[count + index]
        event["time"], event["amplitude"] = times[index], amplitudes[index]
        event["amplitude_variance"] = dot(size, size)
        event["time_variance"] = dot(shift, shift) / amplitudes[index] ** 2
        event["covariance"] = dot(size, shift) / amplitudes[index]
        sizes, shifts, both = 0.0, 0.0, 0.0
        for line in range(2 * count):
            sizes += triangle[line, index] ** 2
            shifts += triangle[line, count + index] ** 2
            both += triangle[line, index] * triangle[line, count + index]
        alone = shifts / (sizes * shifts - both**2)
        event["crowding"] = math.sqrt(event["amplitude_variance"] / alone) if count > 1 and alone > 0 else 1.0
    return events
