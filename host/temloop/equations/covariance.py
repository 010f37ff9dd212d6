"""The covariance of the equations' errors, as a band. It is linear in the noises' variances.

| Noise  | Acts on |
| TIMING | A spike's time, which ends one row and starts the next, with opposite signs |
| LEVEL  | The trip level, at each spike |
| OUTPUT | An integrator's input, as white noise |
| WANDER | An integrator's offset, from one interval to the next |
| INPUT  | The filter's input, as white noise. It ties all the rows within a kernel's length. |
| SHAPE  | The response, as a smooth relative error: what a wrong kernel or a pulse that varies leaves |
"""

import math

import numpy as np

from temloop.equations.input_noise import look_up_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.model.compiled import compiled, inner, lean
from temloop.model.lookup import charging_time
from temloop.model.machine import Machine
from temloop.model.records import Floats

TIMING, LEVEL, OUTPUT, WANDER, INPUT, SHAPE = range(6)
NOISES = ("timing", "comparator", "output", "offset", "input")  # their names in `Noise`

# Rows of one channel further apart than this count as independent, which keeps the band narrow.
MOST_BACK = 32
# Input noise and shape errors fill the band, whose cost grows as the cube of its rows.
MOST_DENSE_ROWS = 256
# Errors of the shape are independent this far apart. Half a core is about a response's rise and fall.
SHAPE_IN_CORES = 0.5
# A faulty row's deviation, in levels.
WEIGHTLESS = 1e4


def stated_variances(machine: Machine) -> Floats:
    deviations = [*(getattr(machine.noise, name) for name in NOISES), machine.validity.shape_std]
    return np.array([float(each) ** 2 for each in deviations])


@lean
def is_dense(variances: Floats) -> bool:
    return bool(variances[INPUT] > 0 or variances[SHAPE] > 0)


@lean
def add_shortfall(rows: Rows, variances: Floats) -> None:
    for row in rows:
        row.value += row.shortfall * variances[LEVEL]


@lean
def guess_slopes(rows: Rows, timing: float) -> bool:
    """Where the events so far leave a tenth of a level unexplained, take the slopes from the spike rate.

    Returns whether there was such a row.
    """
    guessed = False
    for index in range(len(rows)):
        row = rows[index]
        jittered = 4 * (abs(row.start_slope) + abs(row.end_slope)) * math.sqrt(row.jitter + timing)
        if abs(row.value) < row.level / 10 + jittered or row.fault:
            continue
        guessed = True
        if not row.spans:
            # The input's own slope is unknown, and may add half as much again.
            row.end_slope *= 1.5
            continue
        rate = row.level / max(row.end - row.start, math.sqrt(row.jitter))
        row.start_slope, row.end_slope = max(abs(row.start_slope), rate), max(abs(row.end_slope), rate)
        if 0 < row.back <= index:
            before = rows[index - row.back]
            before.end_slope = row.start_slope = max(abs(before.end_slope), row.start_slope)
    return guessed


@compiled
def shared_noise(responses: Responses, rows: Rows, variances: Floats) -> Floats:
    """The band, with the noises that need no slopes. The rows' values must still hold their events."""
    width = 1
    for index in range(len(rows)):
        width = max(width, index + 1 if is_dense(variances) else _linked(rows, index) + 1)
    band = np.zeros((len(rows), width))
    for index in range(len(rows)):
        row = rows[index]
        band[index, -1] = variances[LEVEL] * (1 + row.unreset * row.carry**2)
        if row.unreset and _linked(rows, index):
            band[index, -1 - row.back] = -row.carry * variances[LEVEL]
        if row.integrates:
            lasted = row.end - row.start if row.assumed else row.exposure
            band[index, -1] += lasted * variances[OUTPUT] + row.exposure**2 * variances[WANDER]
    if variances[INPUT] > 0:
        _add_input_noise(responses, rows, variances[INPUT], band, np.empty(len(rows)))
    if variances[SHAPE] > 0:
        _add_shape_error(rows, variances[SHAPE], SHAPE_IN_CORES * responses.core, band)
    return band


@lean
def add_own_errors(rows: Rows, timing: float, band: Floats) -> None:
    """Add the errors of the spikes' times, and those that the rows state. Their slopes must be complete."""
    for index in range(len(rows)):
        row, back = rows[index], _linked(rows, index)
        at_start = (row.jitter + timing) * row.start_slope**2 + row.start_variance
        at_end = (row.jitter + timing) * row.end_slope**2 + row.end_variance
        band[index, -1] += row.variance + at_end + row.carry**2 * at_start
        row.deviation = math.sqrt(band[index, -1])
        if row.fault:
            band[index, -1] = (WEIGHTLESS * row.level) ** 2 + band[index, -1] * WEIGHTLESS**2
        elif back:
            before = rows[index - back]
            shared = (
                ((0.0 if row.untied else min(row.jitter, before.jitter)) + timing)
                * row.start_slope
                * before.end_slope
            )
            band[index, -1 - back] -= row.carry * (shared + min(row.start_variance, before.end_variance))


@inner
def _linked(rows: Rows, index: int) -> int:
    back = rows[index].back
    return back if back <= min(index, MOST_BACK) else 0


@inner
def _add_input_noise(responses: Responses, rows: Rows, variance: float, band: Floats, kept: Floats) -> None:
    """A leak counts by its mean over a row. The rest of a long row's variance is the row's own."""
    table, per_cell, last = responses.input_noise, 1 / responses.noise_step, band.shape[1] - 1
    for index in range(len(rows)):
        row = rows[index]
        duration, traits = row.end - row.start, responses.channels[row.channel]
        kept[index] = 1.0
        if row.integrates and duration > 0:
            kept[index] = row.exposure / duration
            missing = charging_time(2 * traits.leak, duration) - kept[index] * row.exposure
            band[index, last] += variance * traits.noise_power * max(missing, 0.0) * (not row.assumed)
        for earlier in range(index + 1):
            other = rows[earlier]
            one, two = row.channel, other.channel
            total = look_up_noise(table, one, two, (row.end - other.end) * per_cell)
            if other.spans:
                total -= look_up_noise(table, one, two, (row.end - other.start) * per_cell)
            if row.spans:
                total -= look_up_noise(table, one, two, (row.start - other.end) * per_cell)
                if other.spans:
                    total += look_up_noise(table, one, two, (row.start - other.start) * per_cell)
            band[index, last - index + earlier] += variance * kept[index] * kept[earlier] * total
        band[index, last] += variance * traits.noise_rounding


@inner
def _add_shape_error(rows: Rows, variance: float, length: float, band: Floats) -> None:
    """Wendland's function is a covariance that is smooth, and is zero beyond `length`."""
    for index in range(len(rows)):
        row = rows[index]
        for earlier in range(index, -1, -1):
            other = rows[earlier]
            apart = (row.end - other.end) / length
            if apart >= 1:
                break
            if other.channel == row.channel:
                tie = (1 - apart) ** 4 * (1 + 4 * apart)
                band[index, earlier - index - 1] += variance * row.value * other.value * tie
