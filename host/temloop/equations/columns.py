"""What one event contributes to each equation.

A unit event at τ has the column g(τ), whose entry for a row is G(end − τ) − carry·G(start − τ).
A filter whose time constants are `scale` times longer has the response h(t/scale)/scale, of the same area.
Stretching G stretches its pulse too. With the mean m and the variance σ² of the pulse's time, adding
(scale − 1)·(m·G′ − σ²·G″) undoes that: exactly for a Gaussian, and to second order in the width for others.
"""

import math

import numpy as np

from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Row, Rows
from temloop.model.compiled import compiled, inner, lean
from temloop.model.lookup import look_up
from temloop.model.records import Floats

# How wrong the unseen start of a calibrated kernel may be, against its size where it was first seen.
GUESSED_AREA_ERROR, GUESSED_HEIGHT_ERROR = 0.15, 1.5
# In levels: a row this doubtful still shows one more level by four deviations. Events that cancel have huge
# errors, which cancel too, and must not hide the next event.
MOST_TAIL_STD = 0.25
# Slopes that were taken at one time serve for events within this share of a core: to a few percent, if
# smooth.
NEAR = 0.01
# In cores: the step of a finite difference of slopes.
NUDGE = 1e-7


@inner
def fill_column(
    table: Floats,
    rows: Rows,
    time: float,
    scale: float,
    columns: Floats,
    own: int,
    derivative: int,
    origin: int,
) -> None:
    """Write g(τ) in column `own` and dg/dτ in column `derivative`, from entry `origin` on.

    If the two are the same column, it gets g(τ).
    """
    pace, at_end, slope_at_end, last_end, last_channel = 1 / scale, 0.0, 0.0, math.nan, -1
    for index in range(columns.shape[1] - origin):
        row, at_start, slope_at_start = rows[index], at_end, slope_at_end
        if row.carry and not (row.start == last_end and row.channel == last_channel):
            at_start, slope_at_start = look_up(table, row.channel, (row.start - time) * pace)
        at_end, slope_at_end = look_up(table, row.channel, (row.end - time) * pace)
        last_end, last_channel = row.end, row.channel
        gain = 1.0 if row.integrates else pace
        columns[derivative, origin + index] = gain * pace * (row.carry * slope_at_start - slope_at_end)
        columns[own, origin + index] = gain * (at_end - row.carry * at_start)


@compiled
def columns_at(table: Floats, rows: Rows, times: Floats, scale: float) -> Floats:
    """g(τ) for each time, and then dg/dτ for each."""
    columns = np.empty((2 * len(times), len(rows)))
    for index in range(len(times)):
        fill_column(table, rows, times[index], scale, columns, index, len(times) + index, 0)
    return columns


@inner
def predicted(responses: Responses, row: Row, events: Estimates, scale: float) -> float:
    """Σ amplitude·g(τ), for one row."""
    pace, total = 1 / scale, 0.0
    for index in range(len(events)):
        early, late = (row.start - events[index].time) * pace, (row.end - events[index].time) * pace
        if early <= responses.onset + responses.length:
            share = look_up(responses.table, row.channel, late)[0]
            share -= row.carry * look_up(responses.table, row.channel, early)[0]
            total += events[index].amplitude * share
    return total if row.integrates else total * pace


@inner
def _steepest(table: Floats, channel: int, lag: float, slope: float, near: float) -> float:
    """The slope by which a timing error counts: the spike's own, unless the response is far steeper close by.

    A spike at a corner or a peak has no slope, but its time is no more exact for that.
    """
    for side in (-near, near):
        beside = look_up(table, channel, lag + side)[1]
        slope = beside if abs(beside) > 2 * abs(slope) else slope
    return slope


@inner
def _unstretching(responses: Responses, channel: int, lag: float, slope: float) -> float:
    """m·G′ − σ²·G″, where G′ is `slope`."""
    step = NUDGE * responses.core
    curvature = (look_up(responses.table, channel, lag + step)[1] - slope) / step
    return responses.pulse_mean * slope - responses.pulse_variance * curvature


@inner
def _guess_variance(share: float, error: float, value: float, seen: float) -> float:
    """Of the `value` at this share of a kernel's unseen start, which rises from 0 to `seen`.

    A response that rises has gathered no more than that share, so what lies outside is surely wrong.
    """
    if not 0 < share < 1:
        return 0.0
    outside = max(abs(value - share * seen / 2) - abs(share * seen / 2), 0.0)
    return (error * seen * share * (1 - share)) ** 2 + (outside * (1 - share)) ** 2


@lean
def subtract(responses: Responses, rows: Rows, events: Estimates, scale: float, uncertain: bool) -> None:
    """Take events out of the rows, in place. If they are `uncertain`, their variances go to the rows'.

    What their columns lack at this scale is taken out of the rows' targets too.
    """
    table, channels, pace = responses.table, responses.channels, 1 / scale
    onset, unseen, near = responses.onset, responses.first_seen - responses.onset, NEAR * responses.core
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
            if row.integrates:
                row.end_slope += size * pace * (slope + leak * value)
                row.start_slope += size * pace * (slope_at_start + leak * at_start)
            else:
                row.end_slope += size * pace * _steepest(table, row.channel, late, slope, near)
                if row.carry:
                    row.start_slope += (
                        size * pace * _steepest(table, row.channel, early, slope_at_start, near)
                    )
            value -= row.carry * at_start
            row.value -= size * value
            stretch = late * slope - row.carry * (early * slope_at_start - leak * (late - early) * at_start)
            row.by_scale -= size * pace * (stretch + (0.0 if row.integrates else value))
            if responses.pulse_variance:
                lacking = _unstretching(responses, row.channel, late, slope)
                if row.carry:
                    lacking -= row.carry * _unstretching(responses, row.channel, early, slope_at_start)
                row.by_scale += size * pace * lacking
                lacking *= size * (scale - 1)
                row.value, row.target = row.value - lacking, row.target - lacking
            if uncertain:
                rate = amplitude * (row.carry * slope_at_start - slope)
                variance = (
                    value**2 * amplitude_variance + 2 * value * rate * covariance + rate**2 * time_variance
                )
                row.variance += min(max(variance, 0.0), (MOST_TAIL_STD * row.level) ** 2)
            if unseen > 0 and early < responses.first_seen and late > onset:
                error = GUESSED_AREA_ERROR if row.integrates else GUESSED_HEIGHT_ERROR
                seen = look_up(table, row.channel, responses.first_seen)[0]
                early, late, at_end = (
                    (early - onset) / unseen,
                    (late - onset) / unseen,
                    value + row.carry * at_start,
                )
                row.start_variance += amplitude**2 * _guess_variance(early, error, at_start, seen)
                row.end_variance += amplitude**2 * _guess_variance(late, error, at_end, seen)
