"""What one event contributes to each equation.

A filter whose time constants are `scale` times longer has the response h(t/scale)/scale, of the same area.
"""

import math

import numpy as np

from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows
from temloop.model.compiled import ZERO, compiled, lean
from temloop.model.lookup import look_up
from temloop.model.records import Floats

# How wrong the unseen start of a calibrated kernel may be, against its size where it was first seen.
GUESSED_AREA_ERROR, GUESSED_HEIGHT_ERROR = 0.15, 1.5
# In levels. Events that cancel have huge errors, which cancel too, and must not hide the next event.
MOST_DOUBT = 0.25


@lean
def fill_column(
    table: Floats,
    rows: Rows,
    time: float,
    scale: float,
    lines: Floats,
    line: int,
    rate_line: int,
    origin: int,
) -> int:
    """Write each row's share of a unit event from entry `origin` on, and its derivative by the event's time.

    If the two lines are the same, the derivative is left out. Returns how many rows come after the event.
    """
    pace, at_end, slope_at_end, last_end, last_channel, reached = 1 / scale, 0.0, 0.0, math.nan, -1, 0
    for index in range(lines.shape[1] - origin):
        row, at_start, slope_at_start = rows[index], at_end, slope_at_end
        if row.carry and not (row.start == last_end and row.channel == last_channel):
            at_start, slope_at_start = look_up(table, row.channel, (row.start - time) * pace)
        at_end, slope_at_end = look_up(table, row.channel, (row.end - time) * pace)
        last_end, last_channel, reached = row.end, row.channel, reached + (at_end != 0)
        gain = 1.0 if row.integrates else pace
        lines[rate_line, origin + index] = gain * pace * (row.carry * slope_at_start - slope_at_end)
        lines[line, origin + index] = gain * (at_end - row.carry * at_start)
    return reached


@compiled
def columns_at(table: Floats, rows: Rows, times: Floats, scale: float) -> Floats:
    """One line for each time, and then one for each derivative by time."""
    lines = np.empty((2 * len(times), len(rows)))
    for index in range(len(times)):
        fill_column(table, rows, times[index], scale, lines, index, len(times) + index, ZERO)
    return lines


@lean
def subtract(responses: Responses, rows: Rows, events: Estimates, scale: float, doubt: float) -> None:
    """Take events out of the rows, in place. `doubt` times their own variance goes to the rows'."""
    table, channels, pace = responses.table, responses.channels, 1 / scale
    onset, unseen = responses.onset, responses.first_seen - responses.onset
    for event in events:
        amplitude = event.amplitude
        time_variance = min(event.time_variance, responses.core**2)
        amplitude_variance = min(event.amplitude_variance, amplitude**2)
        bounded = time_variance < responses.core**2 and amplitude_variance < amplitude**2
        covariance = event.covariance if bounded else 0.0
        for row in rows:
            early, late = (row.start - event.time) * pace, (row.end - event.time) * pace
            if early > onset + responses.length:
                continue
            leak, gain = channels[row.channel].leak, 1.0 if row.integrates else pace
            value, slope = look_up(table, row.channel, late)
            at_start, slope_at_start = look_up(table, row.channel, early) if row.carry else (0.0, 0.0)
            size = gain * amplitude
            row.end_slope += size * pace * (slope + leak * value)
            row.start_slope += size * pace * (slope_at_start + leak * at_start)
            value -= row.carry * at_start
            row.value -= size * value
            stretch = late * slope - row.carry * (early * slope_at_start - leak * (late - early) * at_start)
            row.by_scale -= size * pace * (stretch + (0.0 if row.integrates else value))
            if doubt:
                rate = amplitude * (row.carry * slope_at_start - slope)
                variance = (
                    value**2 * amplitude_variance + 2 * value * rate * covariance + rate**2 * time_variance
                )
                row.variance += doubt * min(max(variance, 0.0), (MOST_DOUBT * row.level) ** 2)
            if unseen > 0 and early < responses.first_seen and late > onset:
                error = GUESSED_AREA_ERROR if row.integrates else GUESSED_HEIGHT_ERROR
                guessed = error * amplitude * look_up(table, row.channel, responses.first_seen)[0]
                early, late = (early - onset) / unseen, (late - onset) / unseen
                row.start_doubt += (guessed * max(early * (1 - early), 0.0)) ** 2
                row.end_doubt += (guessed * max(late * (1 - late), 0.0)) ** 2
