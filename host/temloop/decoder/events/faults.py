"""Spikes that were stamped twice, or never. Each costs its own equation and no other.

The rows suggest them, and the likelihood decides. A fault is kept only while the events explain its
neighbours, and leave of its row what such a fault would: a whole number of levels.
"""

import math

import numpy as np

from temloop.decoder.events.likelihood import FAILS, FAULT_COST
from temloop.decoder.events.refine import Fit, project, unexplained
from temloop.decoder.events.window import Span, Window, residuals
from temloop.equations.algebra import dot, square, whiten
from temloop.equations.faults import ECHO, MOST_MISSED, WHOLE
from temloop.equations.rows import DOUBLED, MISSED, SOUND, Estimates, Rows
from temloop.model.compiled import ZERO, compiled, lean
from temloop.model.records import Floats

MOST_AT_ONCE = 4


@lean
def _neighbour(rows: Rows, index: int, step: int) -> int:
    """The channel's row before or after this one, or -1."""
    other = index + step
    while 0 <= other < len(rows):
        if rows[other].channel == rows[index].channel:
            return other
        other += step
    return -1


@lean
def _stands_alone(rows: Rows, left: Floats, index: int) -> bool:
    beside = 0.0
    for step in (-1, 1):
        other = _neighbour(rows, index, step)
        # A last row that comes after a long wait may be a new event's first.
        is_last = (
            other == len(rows) - 1
            and rows[other].end - rows[other].start > rows[index].end - rows[index].start
        )
        if other >= 0 and not (rows[other].fault or is_last):
            beside = max(beside, abs(left[other]))
    return bool(abs(left[index]) > 2 * beside)


@compiled
def suggest_faults(span: Span, window: Window, basis: Floats, stop: int, before: Estimates, fit: Fit) -> bool:
    """Mark the rows that stand alone against either set of events, and return whether there were any.

    A fault bends a fit that includes it, and a fit that doesn't is only a forecast.
    """
    rows, frame, found = span.rows[:stop], span.frames[0], False
    lefts = residuals(window, before, stop), residuals(window, fit.events, stop)
    far_off = 0
    for index in range(frame.lead, stop):
        far_off += abs(lefts[1][index]) > 0.5 and not rows[index].fault
    # Faults are rare, so many rows that are far off mean a missing event.
    if far_off > MOST_AT_ONCE + (stop - frame.lead) // 32:
        return False
    for index in range(frame.lead, stop):
        row, earlier, later = rows[index], _neighbour(rows, index, -1), _neighbour(rows, index, 1)
        if row.fault:
            continue
        # Two rows on, since a spike may be stamped more than twice. Where none follow, only a very short
        # interval will do: an event's first ones are short too.
        further = _neighbour(span.rows, later, 1) if later >= 0 else -1
        around = max(rows[later].interval, span.rows[further].interval) if further >= 0 else math.inf
        around = min(around, window.core / 8) if around < math.inf else window.core / 100
        if earlier >= 0 and not rows[earlier].fault:
            around = min(around, rows[earlier].interval)
        jitter = math.sqrt(2 * (row.jitter + span.timing))
        unexplained = abs(lefts[1][index]) > 0.5 or not row.spans
        if unexplained and row.interval < ECHO * around and around - row.interval > FAILS * jitter:
            row.fault, found = DOUBLED, True
            _move_start(span.rows, index, -1.0)
        elif row.spans and (later >= 0 or row.end <= frame.noticed):
            # With no event to have fired it, a spike can't have been missed.
            if not (len(fit.events) or abs(row.value - window.target[index]) > row.level / 2):
                continue
            for left in lefts:
                plain = (left[index] * row.level * window.factor[index, -1]) ** 2 > 2 * FAULT_COST
                if plain and _stands_alone(rows, left, index) and (abs(left[index]) > 0.5 or row.assumed):
                    row.fault, found = MISSED, True
    return found or (len(fit.events) > 0 and _suggest_by_likelihood(span, window, basis, stop, fit))


@compiled
def _suggest_by_likelihood(span: Span, window: Window, basis: Floats, stop: int, fit: Fit) -> bool:
    """Mark the row whose removal gains most, if that is most of χ² and the row is whole levels off.

    Only the rows next to the largest whitened residual are tried.
    """
    lead, units = span.frames[0].lead, unexplained(window, basis, fit.events)
    origin, size = window.head - lead, len(units)
    largest = lead
    for index in range(lead, stop):
        largest = index if abs(units[-1, origin + index]) > abs(units[-1, origin + largest]) else largest
    first = max(largest - 2, lead)
    lines = np.zeros((max(min(largest + 2, stop - 1) - first, 0), basis.shape[1]))
    for line in range(len(lines)):
        lines[line, origin + first + line] = span.rows[first + line].level
    whiten(window.factor, lines, origin)
    project(lines, len(lines), basis)
    project(lines, len(lines), units)
    best, most, zero = -1, max(fit.chi_square / 2, 2 * FAULT_COST), ZERO
    for line in range(len(lines)):
        match, row = dot(lines, line, zero, units, size - 1, zero, lines.shape[1]), span.rows[first + line]
        levels = match / square(lines, line)
        if match * levels > most and row.spans and not row.fault and _is_whole(levels, 1.5 * WHOLE):
            best, most = first + line, match * levels
    if best >= 0:
        span.rows[best].fault = MISSED
    return best >= 0


@compiled
def _is_whole(levels: float, tolerance: float) -> bool:
    return 0.5 < abs(levels) < MOST_MISSED + 0.5 and abs(levels - round(levels)) < tolerance


@compiled
def review_faults(span: Span, window: Window, stop: int, events: Estimates) -> bool:
    """Take back the faults that these events don't bear out, and return whether there were any."""
    changed = False
    for index in range(span.frames[0].lead, stop):
        changed |= span.rows[index].fault != SOUND
    if not changed:
        return False
    left, changed = residuals(window, events, stop), False
    for index in range(span.frames[0].lead, stop):
        row = span.rows[index]
        if row.fault == MISSED and not row.assumed:
            if not (_is_whole(left[index], WHOLE) and _stands_alone(span.rows[:stop], left, index)):
                row.fault, changed = SOUND, True
        elif row.fault == DOUBLED and row.spans and abs(left[index]) < 0.5:
            row.fault, changed = SOUND, True
            _move_start(span.rows, index, 1.0)
    return changed


@lean
def _move_start(rows: Rows, index: int, direction: float) -> None:
    """The interval after a second stamp began at the first."""
    after = _neighbour(rows, index, 1)
    while after >= 0 and rows[after].fault == DOUBLED:
        after = _neighbour(rows, after, 1)
    if after >= 0 and rows[after].spans:
        rows[after].start += direction * rows[index].interval
        rows[after].exposure -= direction * rows[index].interval
        rows[after].value += direction * rows[index].interval * rows[after].start_slope
