"""Moments by least-squares exponential approximation, which works with any kernel.

The paper finds the coefficients c that make Σ cₙ·φₙ(t) closest to exp(jωt) on an interval, and takes
the moment Σ cₙ·yₙ. With the kernels φ sampled on a grid, c = Φ(ΦᵀΦ + λ)⁻¹·exp(jωt). So one solve,
x = (ΦᵀΦ + λ)⁻¹Φᵀy, gives the moment of every frequency as Σ x·exp(jωt).
"""

import math

import numpy as np

from temloop.equations.columns import columns_at
from temloop.equations.covariance import dot, solve, timing_variance, with_guessed_slopes
from temloop.equations.rows import Model, Rows
from temloop.model.compiled import compiled
from temloop.model.records import Floats

SCAN_POINTS = 9
INTERVAL_POINTS = 4
SHRINK = 8.0
RIDGE = 1e-3


@compiled
def row_weights(model: Model, rows: Rows) -> Floats:
    """One over each row's deviation. Input noise counts as if the kernel were flat."""
    guessed = with_guessed_slopes(rows)
    weights = np.empty(len(rows))
    for index in range(len(rows)):
        row = guessed[index]
        variance = row["variance"] + timing_variance(guessed, index)
        if model.input_noise:
            duration = row["end"] - row["start"]
            variance = duration * min(duration, model.core) if row["integrates"] else 1.0
        weights[index] = 1 / math.sqrt(max(variance, 1e-300))
    return weights


@compiled
def weighted_kernels(model: Model, rows: Rows, weights: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Φᵀ and y, weighted."""
    kernels, values = columns_at(model.table, rows, times), np.empty(len(rows))
    for index in range(len(rows)):
        values[index] = rows[index]["value"] * weights[index]
        for point in range(len(times)):
            kernels[point, index] *= weights[index]
    return kernels, values


@compiled
def ridge_solve(kernels: Floats, vector: Floats, ridge: float) -> None:
    """Apply (ΦᵀΦ + λ)⁻¹ in place, with λ as a fraction of the trace."""
    band, trace = np.zeros((len(kernels), len(kernels))), 0.0
    for point in range(len(kernels)):
        for other in range(point + 1):
            band[point, point - other] = dot(kernels[point], kernels[other])
        trace += band[point, 0]
    for point in range(len(kernels)):
        band[point, 0] += ridge * trace
    solve(band, vector)


@compiled
def spread(model: Model, rows: Rows, weights: Floats, times: Floats, ridge: float) -> Floats:
    """The weights x on `times` whose moments are those of the least-squares approximation."""
    kernels, values = weighted_kernels(model, rows, weights, times)
    result = np.empty(len(times))
    for point in range(len(times)):
        result[point] = dot(kernels[point], values)
    ridge_solve(kernels, result, ridge)
    return result


@compiled
def even_times(first: float, last: float, count: int) -> Floats:
    times = np.empty(count)
    for point in range(count):
        times[point] = first + (last - first) * point / (count - 1)
    return times


@compiled
def _best_match(model: Model, rows: Rows, weights: Floats, times: Floats) -> float:
    kernels, values = weighted_kernels(model, rows, weights, times)
    strongest = 0.0
    for kernel in kernels:
        strongest = max(strongest, dot(kernel, kernel))
    best, best_score = times[len(times) // 2], 0.0
    for point in range(len(times)):
        score = dot(kernels[point], values) ** 2 / (dot(kernels[point], kernels[point]) + RIDGE * strongest)
        if score > best_score:
            best, best_score = times[point], score
    return float(best)


@compiled
def locate_one(model: Model, rows: Rows, noticed: float, passes: int) -> tuple[float, float]:
    """The time and amplitude of one event that began before `noticed`.

    Each pass approximates exp(±jt/core) on a narrower interval round the last estimate. For one
    event, Prony's method is the angle and the size of a moment.
    """
    weights = row_weights(model, rows)
    latest = noticed - model.onset
    time = _best_match(model, rows, weights, even_times(latest - model.core, latest, SCAN_POINTS))
    amplitude, half = 0.0, model.core / (SCAN_POINTS - 1)
    for _ in range(passes):
        times = even_times(time - half, time + half, INTERVAL_POINTS)
        masses = spread(model, rows, weights, times, RIDGE * (half / model.core) ** 2)
        real, imaginary = 0.0, 0.0
        for point in range(INTERVAL_POINTS):
            angle = (times[point] - time) / model.core
            real += masses[point] * math.cos(angle)
            imaginary += masses[point] * math.sin(angle)
        if real == 0:
            break
        amplitude = math.copysign(math.hypot(real, imaginary), real)
        time += min(max(model.core * math.atan(imaginary / real), -2 * half), 2 * half)
        half /= SHRINK
    return time, amplitude
