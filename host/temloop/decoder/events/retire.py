"""Leave a window's first rows behind, so that each row informs the posterior once.

They update the slow state. What they say of events that later rows still reach is kept as a *summary*: the
triangle of their QR factorisation, two rows an event.
"""

import math

import numpy as np

from temloop.decoder.events.explain import joint_triangle
from temloop.decoder.events.judge import rows_heard
from temloop.decoder.events.memory import MOST_CARRIED, MOST_TAILS, Memory
from temloop.decoder.events.slow import update
from temloop.decoder.events.window import Drift, Window
from temloop.decoder.statuses import LEAST_SPARE_ROWS, MISFIT
from temloop.equations.algebra import solution
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, first_row_after
from temloop.model.compiled import compiled, lean
from temloop.model.records import Floats


@lean
def boundary_of(responses: Responses, window: Window, events: Estimates, end: float) -> float:
    """Up to the next event, or to the end of the last that the window holds whole.

    It is at least half a reach on, which bounds the work. Every row left has had the other half seen ahead.
    """
    frame, rows = window.frames[0], window.rows
    whole = next_row = -math.inf
    for event in events:
        began = event.time + responses.onset
        first = first_row_after(rows, began)
        heard = rows[first].end if first < len(rows) else math.inf
        # An event on a few rows that run to the window's end may only stand in for one that is beginning.
        unfinished = 0 < len(rows) - first < 2 + LEAST_SPARE_ROWS and rows[-1].end > end - responses.core / 2
        if event.slot or (heard <= frame.noticed + frame.burst_span and not unfinished):
            whole = max(whole, began + responses.reach)
        elif next_row == -math.inf:
            next_row = np.nextafter(heard, -math.inf)
    if next_row > -math.inf:
        whole = min(whole, next_row)
    return min(max(whole, frame.noticed + responses.reach / 2), end)


@compiled
def retire(
    responses: Responses,
    memory: Memory,
    drift: Drift,
    window: Window,
    events: Estimates,
    boundary: float,
    posterior: tuple[Floats, Floats],
    learn: bool,
    given: Estimates,
) -> None:
    """`posterior` is the slow parts' on all the window's rows. It is taken only if they are to `learn`."""
    progress, frame = memory.progress[0], window.frames[0]
    stop, touched = max(first_row_after(window.rows, boundary), frame.lead), 0
    for index in range(len(events)):
        if events[index].slot or (stop and events[index].time + responses.onset < window.rows[stop - 1].end):
            touched = index + 1
    ended = max(touched - MOST_CARRIED, 0) if frame.lead < len(window.rows) else touched
    while ended < touched and events[ended].time + responses.onset + responses.reach <= boundary:
        ended += 1
    mean, covariance = posterior
    if ended < len(events) or stop < len(window.rows):
        triangle = joint_triangle(window, events[:touched], stop)[1]
        mean, covariance = solution(triangle, 2 * touched)
        for line in range(len(mean)):
            mean[line] += drift.mean[line] if line else window.scale - 1
        _summarise(memory, drift, window.scale, triangle[2 * ended :, 2 * ended :], 2 * (touched - ended))
    if learn:
        update(memory.slow, drift.places, mean, covariance)
    progress.open = 0
    for index in range(len(events)):
        event = events[index]
        complete = index < ended or (
            index < touched and event.time + responses.onset + responses.core <= boundary
        )
        if complete and not event.given:
            event.given, given[progress.given] = True, event
            progress.given, progress.last_given = progress.given + 1, event.time
        if index < ended or not math.isfinite(event.amplitude):
            _add_tail(memory, events, index)
            continue
        event.slot = index - ended + 1 if index < touched else 0
        if event.slot:
            memory.anchors[event.slot - 1] = event.time
            event.heard += rows_heard(responses, window, event.time, stop)
        # A misfit's rows stay in its summary. Any other status is judged anew.
        event.status = MISFIT if event.slot and event.status == MISFIT else 0
        memory.events[progress.open] = event
        progress.open += 1
    frame.carried, progress.boundary = touched - ended, boundary


@lean
def _summarise(memory: Memory, drift: Drift, scale: float, triangle: Floats, count: int) -> None:
    """The summary's values hold the slow state itself, and not its change from this window's mean."""
    summary = memory.summary
    for row in range(count):
        for column in range(summary.shape[1]):
            summary[row, column] = triangle[row, column] if column < count else 0.0
        summary[row, -1] = triangle[row, -1]
        for line in range(len(drift.places)):
            share = summary[row, count + drift.places[line]] = triangle[row, count + line]
            summary[row, -1] += share * (drift.mean[line] if line else scale - 1)


@lean
def _add_tail(memory: Memory, events: Estimates, index: int) -> None:
    progress, tails = memory.progress[0], memory.tails
    if not math.isfinite(events[index].amplitude):
        return
    if progress.tails == len(tails):
        for place in range(MOST_TAILS):
            tails[place] = tails[len(tails) - MOST_TAILS + place]
        progress.tails = MOST_TAILS
    tails[progress.tails] = events[index]
    progress.tails += 1
