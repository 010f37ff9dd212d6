"""Turn a window's posterior into events with error bars, and decide which deserve trust."""

import math

import numpy as np

from temloop.decoder.events.explain import MISFITTED, Explanation, joint_triangle
from temloop.decoder.events.likelihood import FITS, is_within, spare_rows
from temloop.decoder.events.refine import project
from temloop.decoder.events.search import with_event
from temloop.decoder.events.slow import Slow, settle_at_rest
from temloop.decoder.events.window import Drift, Window, fill_events
from temloop.decoder.statuses import (
    FEW_SPIKES,
    LEAST_SPARE_ROWS,
    LONE_SPIKE,
    MISFIT,
    NOISE,
    OK,
    SIGNIFICANT,
    SPAN_MARGIN,
    UNCERTAIN,
)
from temloop.equations.algebra import solution, square
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, Estimates, first_row_after
from temloop.model.compiled import FALSE, ZERO, compiled, lean
from temloop.model.records import Floats
from temloop.model.table import unfilled

# An amplitude this many deviations from zero is worth a mention.
NOTABLE = 5.0
# In strong noise, a fit with an event misplaced is not much worse than the true one. So a poor fit casts
# doubt on events whose own χ² is under this many times its.
FAINT = 100.0
# Error bars hold while the fit is linear over six of them: over a core, or over the way to the next event.
MOST_TIME_STD_IN_CORES = 0.1
# An event this far from another is told from it with ease, if spikes fall between them.
HIDDEN_IN_CORES = 0.1
# Parts that drift this far change the gain as well, which spikes can't show.
MOST_SCALE = 0.02


@compiled
def judged(
    responses: Responses, found: Explanation, drift: Drift, window: Window, slow: Slow
) -> tuple[Estimates, Floats, Floats]:
    """The events with their variances and statuses, and the posterior mean and covariance of the slow parts.

    `window` is the explanation's, but for `drift`, which may hold tones that the search took as absent.
    """
    events, stop = found.fit.events.copy(), len(window.rows)
    count = 2 * len(events)
    lines, triangle = joint_triangle(window, events, stop)
    mean, covariance = solution(triangle, ZERO)
    spreads, doubts = np.zeros(len(mean)), np.zeros(count)
    for line in range(len(drift.places)):
        mean[count + line] += drift.mean[line] if line else window.scale - 1
        spreads[count + line] = slow.parts[drift.places[line]].spread
    slow_mean, slow_covariance = mean[count:].copy(), covariance[count:, count:].copy()
    settle_at_rest(mean, covariance, spreads, doubts)
    spare, chi_square = spare_rows(window, stop, len(events)), found.fit.chi_square
    close = is_within(chi_square, spare, FITS)
    excess = 1.0 if close else chi_square / max(spare, 1)
    for index in range(len(events)):
        event, size, shift = events[index], 2 * index, 2 * index + 1
        event.amplitude_variance = excess * (covariance[size, size] + doubts[size])
        event.time_variance = excess * (covariance[shift, shift] + doubts[shift]) / event.amplitude**2
        event.covariance = excess * covariance[size, shift] / event.amplitude
        if _is_sure(responses, event.amplitude, event.amplitude_variance, event.time_variance):
            event.time, event.amplitude = event.time + mean[shift] / mean[size], mean[size]
    _set_crowding(events, triangle)
    columns = triangle.T.copy()
    wrong = found.kind == MISFITTED or abs(slow_mean[0]) > MOST_SCALE + SIGNIFICANT * math.sqrt(
        slow_covariance[0, 0]
    )
    for index in range(len(events)):
        event = events[index]
        heard = event.heard + rows_heard(responses, window, event.time, stop)
        if event.amplitude**2 * square(columns, 2 * index) < NOTABLE**2:
            event.status = NOISE
        elif heard <= 1:
            event.status = LONE_SPIKE
        elif spare < LEAST_SPARE_ROWS or heard < 2 + LEAST_SPARE_ROWS:
            event.status = FEW_SPIKES
        elif wrong or event.status == MISFIT:
            event.status = MISFIT
        elif (
            not _is_resolved(responses, events, index)
            or _may_hide_another(responses, window, lines, events, index)
            or (not close and event.amplitude**2 * square(columns, 2 * index) < FAINT * chi_square)
        ):
            event.status = UNCERTAIN
        else:
            event.status = OK
    if len(events) > 1 and not wrong:
        _allow_for_suspects(responses, window, events, excess)
    return events, slow_mean, slow_covariance


@compiled
def _allow_for_suspects(responses: Responses, window: Window, events: Estimates, excess: float) -> None:
    """An event that is unresolved, or of an unlikely size, may stand in for several others.

    So the rest are fitted again with one more on each side of it, and their error bars reach that fit.
    """
    frame, more, suspect = window.frames[0], events, np.zeros(len(events), np.bool_)
    for index in range(len(events)):
        event = events[index]
        unlikely = not frame.least_amplitude <= abs(event.amplitude) <= frame.most_amplitude
        suspect[index] = event.status == UNCERTAIN or (unlikely and event.status >= OK)
        if suspect[index] and not (
            index
            and suspect[index - 1]
            and event.time - events[index - 1].time < HIDDEN_IN_CORES * responses.core
        ):
            for side in (-1, 1):
                more = with_event(more, event.time + side * HIDDEN_IN_CORES * responses.core)
                more[-1].slot = event.slot
    if len(more) == len(events):
        return
    mean, covariance = solution(joint_triangle(window, more, len(window.rows))[1], ZERO)
    for index in range(len(events)):
        event, size, shift = events[index], 2 * index, 2 * index + 1
        if event.status == OK and not suspect[index]:
            reach = excess * covariance[size, size] + (mean[size] - event.amplitude) ** 2
            event.amplitude_variance = max(event.amplitude_variance, reach)
            reach = (excess * covariance[shift, shift] + mean[shift] ** 2) / event.amplitude**2
            event.time_variance = max(event.time_variance, reach)
            if not _is_sure(responses, event.amplitude, event.amplitude_variance, event.time_variance):
                event.status = UNCERTAIN


@lean
def rows_heard(responses: Responses, window: Window, time: float, stop: int) -> int:
    """How many sound live rows, of the first `stop`, an event at this time reaches."""
    rows, began, heard = window.rows, time + responses.onset, 0
    for index in range(max(first_row_after(rows, began), window.frames[0].lead), stop):
        heard += rows[index].start < began + responses.reach and not rows[index].fault
    return heard


@lean
def _is_sure(responses: Responses, amplitude: float, amplitude_variance: float, time_variance: float) -> bool:
    timed = time_variance < (MOST_TIME_STD_IN_CORES * responses.core) ** 2
    return timed and amplitude**2 > SIGNIFICANT**2 * amplitude_variance


@lean
def _is_resolved(responses: Responses, events: Estimates, index: int) -> bool:
    event = events[index]
    for place in range(len(events)):
        other = events[place]
        apart = abs(other.time - event.time)
        blur = math.sqrt(event.time_variance) + math.sqrt(other.time_variance)
        if place != index and apart < responses.core / 2 and not apart > 2 * SIGNIFICANT * blur:
            return False
    return _is_sure(responses, event.amplitude, event.amplitude_variance, event.time_variance)


@compiled
def _set_crowding(events: Estimates, triangle: Floats) -> None:
    count = 2 * len(events)
    together = solution(triangle[: count + 1, : count + 1].copy(), ZERO)[1] if count > 2 else triangle
    for index in range(len(events)):
        sizes, shifts, both = 0.0, 0.0, 0.0
        for line in range(2 * index + 2):
            sizes += triangle[line, 2 * index] ** 2
            shifts += triangle[line, 2 * index + 1] ** 2
            both += triangle[line, 2 * index] * triangle[line, 2 * index + 1]
        alone = shifts / (sizes * shifts - both**2)
        events[index].crowding = (
            math.sqrt(together[2 * index, 2 * index] / alone) if count > 2 and alone > 0 else 1.0
        )


@compiled
def _may_hide_another(
    responses: Responses, window: Window, units: Floats, events: Estimates, index: int
) -> bool:
    """Whether the spikes would be the same with one more event of its size, where that is likely.

    It is likely in a burst that has room, half a span away. It is also likely beside events that come
    close together: with no spikes between them, they can stand in for any other few.
    """
    frame, event, members, crowded = window.frames[0], events[index], 0, False
    for place in range(len(events)):
        apart = abs(events[place].time - event.time)
        members += apart <= SPAN_MARGIN * frame.burst_span
        crowded |= SPAN_MARGIN * frame.burst_span < apart < responses.core / 2
    if members >= frame.burst_size and not crowded:
        return False
    step = frame.burst_span / 2 if members < frame.burst_size else HIDDEN_IN_CORES * responses.core
    probes, lines = unfilled(2, EVENT), np.empty((2, units.shape[1]))
    for side in range(2):
        probes[side] = event
        probes[side].time += (2 * side - 1) * step
    fill_events(window, probes, lines, FALSE)
    project(lines, len(lines), units)
    for side in range(2):
        clear = True
        for other in events:
            clear &= abs(other.time - probes[side].time) > step / 2
        if clear and event.amplitude**2 * square(lines, side) < SIGNIFICANT**2:
            return True
    return False
