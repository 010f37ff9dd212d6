"""The covariance of the equations' errors, and whitening by it.

A spike's timing error ends one interval and starts the next, so it enters two rows with opposite
signs. Input noise passes through the kernel, so it ties all the rows within a kernel's length.
A symmetric or triangular matrix is held as a band: entry [i, d] lies d places left of the diagonal.
"""

import math

import numpy as np

from temloop.equations.columns import subtract
from temloop.equations.rows import Estimates, Model, Rows
from temloop.model.compiled import compiled
from temloop.model.lookup import charging_time, look_up
from temloop.model.records import Floats

# Rows of one channel further apart than this count as independent, which keeps the band narrow.
MOST_BACK = 32
# The share of the squared fourth differences of a row's kernel that the noise grid may miss.
GRID_ERROR = 1 / 200
# Input noise further back than this many reaches is too smooth to tie rows together.
NOISE_MEMORY = 1.5
PIVOT_ROUNDING = 1e-14


@compiled
def cholesky(band: Floats) -> None:
    """Factor in place."""
    width = band.shape[1]
    for row in range(len(band)):
        diagonal = band[row, 0]
        for left in range(min(row, width - 1), -1, -1):
            rest = band[row, left]
            for further in range(1, min(row, width - 1) - left + 1):
                rest -= band[row, left + further] * band[row - left, further]
            if left:
                band[row, left] = rest / band[row - left, 0]
            else:
                band[row, 0] = math.sqrt(max(rest, PIVOT_ROUNDING * diagonal, 1e-300))


@compiled
def whiten(factor: Floats, lines: Floats) -> None:
    """Divide each line by the factor, in place. Whitening a line's start gives the whitened line's start."""
    for row in range(lines.shape[1]):
        inverse = 1 / factor[row, 0]
        for line in range(len(lines)):
            rest = lines[line, row]
            for left in range(1, min(row + 1, factor.shape[1])):
                rest -= factor[row, left] * lines[line, row - left]
            lines[line, row] = rest * inverse


@compiled
def solve(band: Floats, vector: Floats) -> None:
    """Solve a positive definite system in place; the band is used up."""
    cholesky(band)
    whiten(band, vector.reshape(1, -1))
    for row in range(len(vector) - 1, -1, -1):
        vector[row] /= band[row, 0]
        for left in range(1, min(row + 1, band.shape[1])):
            vector[row - left] -= band[row, left] * vector[row]


@compiled
def _linked(rows: Rows, index: int) -> int:
    back = int(rows[index]["back"])
    return back if back <= min(index, MOST_BACK) else 0


@compiled
def with_guessed_slopes(rows: Rows) -> Rows:
    """A copy whose slopes come from the spike rate, for use before the events are known."""
    rows = rows.copy()
    for index in range(len(rows)):
        row = rows[index]
        if row["integrates"]:
            rate = row["level"] / max(row["end"] - row["start"], math.sqrt(row["jitter"]))
            row["start_slope"] = max(abs(row["start_slope"]), rate)
            row["end_slope"] = max(abs(row["end_slope"]), rate)
            if _linked(rows, index):
                before = rows[index - row["back"]]
                before["end_slope"] = row["start_slope"] = max(before["end_slope"], row["start_slope"])
        else:
            row["end_slope"] *= 1.5
    return rows


@compiled
def with_fitted_slopes(model: Model, rows: Rows, events: Estimates) -> Rows:
    rows = rows.copy()
    subtract(model, rows, events, 0.0)
    return rows


@compiled
def timing_variance(rows: Rows, index: int) -> float:
    row = rows[index]
    return float(row["jitter"] * (row["end_slope"] ** 2 + (row["carry"] * row["start_slope"]) ** 2))


@compiled
def covariance(model: Model, rows: Rows) -> Floats:
    """For rows whose slopes are complete."""
    width = len(rows) if model.input_noise else 1
    for index in range(len(rows)):
        width = max(width, _linked(rows, index) + 1)
    band = np.zeros((len(rows), width))
    for index in range(len(rows)):
        row, back = rows[index], _linked(rows, index)
        band[index, 0] = row["variance"] + timing_variance(rows, index)
        band[index, 0] += row["end_doubt"] + row["carry"] ** 2 * row["start_doubt"]
        if back:
            before = rows[index - back]
            shared = min(row["jitter"], before["jitter"]) * row["start_slope"] * before["end_slope"]
            band[index, back] = -row["carry"] * (shared + min(row["start_doubt"], before["end_doubt"]))
    if model.input_noise and len(rows):
        _add_input_noise(model, rows, band)
    return band


@compiled
def whitening_factor(model: Model, rows: Rows) -> Floats:
    band = covariance(model, rows)
    cholesky(band)
    return band


@compiled
def _add_input_noise(model: Model, rows: Rows, band: Floats) -> None:
    """White noise as a fine grid of Diracs: the covariance of two rows is the product of their kernels."""
    table, step = model.table, model.noise_step
    memory = min(model.length, NOISE_MEMORY * model.reach)
    origin = rows[0]["end"] - 2 * memory
    ahead = max(-model.onset, 0.0)
    points = int((rows[-1]["end"] + ahead - origin) / step) + 6
    kernels = np.zeros((len(rows), points))
    first, stop = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
    power = model.input_noise**2 * step
    for index in range(len(rows)):
        row, kernel = rows[index], kernels[index]
        entry = len(model.threshold) + row["channel"]
        first[index] = max(int((row["start"] - memory - origin) / step), 0)
        stop[index] = int((row["end"] + ahead - origin) / step) + 5
        for point in range(first[index], stop[index]):
            time = origin + point * step
            kernel[point] = look_up(table, entry, row["end"] - time)[0]
            kernel[point] -= row["carry"] * look_up(table, entry, row["start"] - time)[0]
            if point >= first[index] + 4:
                outer, inner = kernel[point] + kernel[point - 4], kernel[point - 1] + kernel[point - 3]
                band[index, 0] += power * GRID_ERROR * (outer - 4 * inner + 6 * kernel[point - 2]) ** 2
        if row["start"] - memory < origin:
            earlier = charging_time(2 * model.leak[entry], origin - row["start"] + memory)
            band[index, 0] += model.input_noise**2 * kernel[0] ** 2 * earlier
        for other in range(index + 1):
            low, high = max(first[index], first[other]), min(stop[index], stop[other])
            band[index, index - other] += power * dot(kernel[low:high], kernels[other, low:high])


@compiled
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
