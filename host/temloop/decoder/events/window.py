"""One window's least-squares problem.

Its entries are a *head* and then the live rows, whitened. The head holds what is known from before: the
slow state's prior, and the summary of the rows that have been left behind. A few earlier rows *lead* into the
live ones. They are whitened with them, which accounts for the noise that both share, and then dropped.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from temloop.decoder.events.slow import COSINE, DRIFT_IN_CORES, OFFSET, RATE, SINE, Slow, prior_factor
from temloop.equations.algebra import cholesky, whiten
from temloop.equations.columns import fill_column, subtract
from temloop.equations.covariance import add_own_errors, guess_slopes
from temloop.equations.hum import tone_share, turn
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows
from temloop.model.compiled import ZERO, compiled, lean
from temloop.model.records import Floats, Ints
from temloop.model.table import Table, record_type


class Frame(Protocol):
    """Where a window lies, what may be assumed of its events, and what its search may spend."""

    noticed: float  # when activity began; the slow state is taken at this time
    earliest: float  # no new event began before this
    silent_until: float  # no spike is missing from the rows up to this time; -inf if some may be
    last_spike: float  # where that last silence begins
    misfit_until: float  # the rows up to this were left behind with no explanation
    lead: int
    carried: int  # the events that have a slot
    burst_size: int
    burst_span: float
    sign: int
    least_amplitude: float
    most_amplitude: float
    background: float  # a smaller event is fitted, but is no event of the signal
    credit: float
    hopeless: bool  # whether nothing has fitted for long, and the credit is spent
    piled_up: float  # the share of recent windows that held more than a burst
    guessed: bool  # whether the last weights have a guessed slope
    hum_unsure: bool  # whether tones that are taken as absent may well be there


FRAME = record_type(Frame)


class Span(NamedTuple):
    """A window's rows, and all that the state, the noise and earlier events say of them."""

    frames: Table[Frame]  # one
    rows: Rows  # the lead and the live rows; faults are marked here
    tails: Estimates  # earlier events, which are no longer fitted
    # Two rows a carried event. Its columns are their amplitudes and shifts, every slow part, and the values.
    summary: Floats
    anchors: Floats  # the times that the shifts count from
    band: Floats  # from `shared_noise`
    timing: float


class Drift(NamedTuple):
    """The slow parts that a window measures. `columns` has a line for each; the scale's is filled later."""

    places: Ints
    mean: Floats
    columns: Floats
    prior: Floats  # a line for each: the inverse of the prior's factor
    blur: Floats  # for each row, the variance that an error of the mains frequency or of a rate adds


class Window(NamedTuple):
    """A span, weighted for some events and a time scale. `rows` hold what those events leave."""

    frames: Table[Frame]
    table: Floats
    rows: Rows
    factor: Floats
    summary: Floats
    anchors: Floats
    known: Floats  # the whitened lines of the slow parts, and last of the values
    target: Floats  # the rows' values, less the tails and the slow state's mean
    head: int
    scale: float
    core: float


@compiled
def drift_of(responses: Responses, span: Span, slow: Slow, places: Ints) -> Drift:
    rows, parts, now = span.rows, slow.parts, span.frames[0].noticed
    columns, blur, mean = np.zeros((len(places), len(rows))), np.zeros(len(rows)), np.empty(len(places))
    prior = np.zeros((len(places), len(places)))
    for line in range(len(places)):
        mean[line], prior[line, line] = parts[places[line]].value, 1.0
    whiten(prior_factor(slow, places), prior, ZERO)
    for index in range(len(rows)):
        row, mains, first, last = rows[index], -1, 0j, 0j
        for line in range(1, len(places)):
            part = parts[places[line]]
            if part.channel != row.channel:
                continue
            driver, unsure = parts[part.driver], slow.covariance[part.driver, part.driver]
            if part.role == OFFSET:
                columns[line, index] = row.exposure
            elif part.role == RATE:
                # A leak weights a long row towards its end. Further back, the rate was another.
                lever = row.end - min((row.end - row.start) / 2, row.exposure) - now
                columns[line, index] = row.exposure * lever
                change = (part.value**2 + slow.covariance[places[line], places[line]]) * lever**2
                blur[index] += change * (row.exposure * lever / (DRIFT_IN_CORES * responses.core)) ** 2
            elif part.role >= COSINE:
                if mains != part.driver:
                    mains = part.driver
                    first = turn(driver.phase + driver.value * (row.start - now))
                    last = turn(driver.phase + driver.value * (row.end - now))
                at_start, at_end = first, last
                for _ in range(part.harmonic - 1):
                    at_start, at_end = at_start * first, at_end * last
                rate = part.harmonic * driver.value
                share = tone_share(row, responses.channels[row.channel].leak, rate, at_start, at_end)
                columns[line, index] = share.imag if part.role == SINE else share.real
                if row.integrates and not row.assumed:
                    turned = min((part.harmonic * (row.start - now)) ** 2 * unsure, 2.0)
                    blur[index] += turned * (part.value * min(1 / rate, row.exposure)) ** 2
    return Drift(places, mean, columns, prior, blur)


@compiled
def weigh(
    responses: Responses, span: Span, drift: Drift, events: Estimates, scale: float, guess: bool
) -> Window:
    """With `guess`, the events may be incomplete, and slopes come from the spike rate where they are."""
    frame, rows, count = span.frames[0], span.rows.copy(), len(drift.places)
    head = max(count + 2 * frame.carried, frame.lead)
    origin = head - frame.lead
    for index in range(len(rows)):
        row = rows[index]
        if row.integrates and 0 < row.carry < 1:
            row.carry = math.exp(responses.channels[row.channel].leak * (row.start - row.end) / scale)
        row.variance += drift.blur[index]
        for line in range(1, count):
            row.value -= drift.columns[line, index] * drift.mean[line]
    subtract(responses, rows, span.tails, scale, 1.0)
    known, target = np.empty((count + 1, origin + len(rows))), np.empty(len(rows))
    for index in range(len(rows)):
        known[count, origin + index] = target[index] = rows[index].value
    subtract(responses, rows, events, scale, 0.0)
    frame.guessed = guess and guess_slopes(rows, span.timing)
    factor = span.band.copy()
    add_own_errors(rows, span.timing, factor)
    cholesky(factor)
    for index in range(len(rows)):
        known[0, origin + index] = rows[index].by_scale
        for line in range(1, count):
            known[line, origin + index] = drift.columns[line, index]
    whiten(factor, known, origin)
    _fill_head(span, drift, known, head, scale)
    frame.credit -= len(rows) * (
        100 + 40 * len(events) + (count + factor.shape[1]) * (8 + factor.shape[1] / 12)
    )
    return Window(
        span.frames,
        responses.table,
        rows,
        factor,
        span.summary,
        span.anchors,
        known,
        target,
        head,
        scale,
        responses.core,
    )


@lean
def _fill_head(span: Span, drift: Drift, known: Floats, head: int, scale: float) -> None:
    """The summary's rows come first. The unknowns are changes from the mean, and from `scale`."""
    count, carried = len(drift.places), 2 * span.frames[0].carried
    for line in range(count + 1):
        for entry in range(head):
            known[line, entry] = 0.0
    for entry in range(carried):
        known[count, entry] = span.summary[entry, -1]
    for line in range(count):
        for entry in range(carried):
            known[line, entry] = span.summary[entry, carried + drift.places[line]]
            known[count, entry] -= known[line, entry] * drift.mean[line]
        for entry in range(count):
            known[line, carried + entry] = drift.prior[line, entry]
    for entry in range(head):
        known[count, entry] -= known[0, entry] * (scale - 1 - drift.mean[0])


@lean
def fill_events(window: Window, events: Estimates, lines: Floats, with_shifts: bool) -> None:
    """Write each event's whitened line, or with `with_shifts` two: its own, and its derivative by time."""
    frame, head, summary, step = window.frames[0], window.head, window.summary, 1 + with_shifts
    used, origin, reached = lines[: step * len(events)], head - frame.lead, 0
    for index in range(len(events)):
        line = step * index
        reached += fill_column(
            window.table, window.rows, events[index].time, window.scale, lines, line, line + step - 1, origin
        )
    whiten(window.factor, used, origin)
    for index in range(len(events)):
        line, slot = step * index, events[index].slot - 1
        for entry in range(head):
            size = rate = 0.0
            if slot >= 0 and entry < 2 * frame.carried:
                rate = summary[entry, 2 * slot + 1]
                size = summary[entry, 2 * slot] + rate * (events[index].time - window.anchors[slot])
            lines[line + step - 1, entry] = rate
            lines[line, entry] = size
    frame.credit -= 300 + reached * (
        25 + step * min(window.factor.shape[1], reached / max(len(events), 1)) / 6
    )


@compiled
def residuals(window: Window, events: Estimates, stop: int) -> Floats:
    """What the events leave of the first `stop` rows, lead and live, in levels."""
    left, column = np.empty(stop), np.empty((1, stop))
    for index in range(stop):
        left[index] = window.target[index] / window.rows[index].level
    line = ZERO
    for event in events:
        fill_column(window.table, window.rows, event.time, window.scale, column, line, line, line)
        for index in range(stop):
            left[index] -= event.amplitude * column[0, index] / window.rows[index].level
    return left
