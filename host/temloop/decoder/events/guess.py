"""A first guess at the event that was noticed, good enough to weight the rows by."""

import math

import numpy as np

from temloop.decoder.events.refine import LONGEST_STEP_IN_CORES
from temloop.decoder.events.search import with_event
from temloop.decoder.events.window import Span
from temloop.equations.algebra import dot
from temloop.equations.columns import fill_column, subtract
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, first_row_after, thinned
from temloop.model.compiled import ZERO, compiled

# The guess takes at most this many rows, from this long after the activity began, in so many steps.
MOST_ROWS, LENGTH_IN_CORES, MOST_STEPS = 16, 0.6, 6
# After a step this short, the next would be its square.
CLOSE_IN_CORES = 3e-3
# The guess must explain this share of its rows.
EXPLAINED = 0.9


@compiled
def with_first_guess(
    responses: Responses, span: Span, known: Estimates, time: float, scale: float
) -> Estimates:
    """The known events, and one near `time` if it explains the first rows. Plain Gauss-Newton, unweighted."""
    frame = span.frames[0]
    if math.isnan(time):
        return known
    first = max(first_row_after(span.rows, frame.noticed) - 1, frame.lead)
    rows = thinned(
        span.rows[first : first_row_after(span.rows, frame.noticed + LENGTH_IN_CORES * responses.core)],
        MOST_ROWS,
    )
    subtract(responses, rows, span.tails, scale, 0.0)
    subtract(responses, rows, known, scale, 0.0)
    count, longest = len(rows), LONGEST_STEP_IN_CORES * responses.core
    lines, size, shift, values = np.empty((3, count)), ZERO, ZERO + 1, ZERO + 2
    for index in range(count):
        lines[values, index] = rows[index].value
    for _ in range(MOST_STEPS if count > 1 else 0):
        fill_column(responses.table, rows, time, scale, lines, size, shift, ZERO)
        sizes, shifts = (
            dot(lines, size, ZERO, lines, size, ZERO, count),
            dot(lines, shift, ZERO, lines, shift, ZERO, count),
        )
        both = dot(lines, size, ZERO, lines, shift, ZERO, count)
        on_size, on_shift = (
            dot(lines, size, ZERO, lines, values, ZERO, count),
            dot(lines, shift, ZERO, lines, values, ZERO, count),
        )
        if not (sizes * shifts > both**2 and on_size):
            break
        amplitude = (shifts * on_size - both * on_shift) / (sizes * shifts - both**2)
        moved = (sizes * on_shift - both * on_size) / (sizes * shifts - both**2)
        time += min(max(moved / (on_size / sizes), -longest), longest)
        if abs(moved) < CLOSE_IN_CORES * responses.core * abs(amplitude):
            if amplitude * on_size + moved * on_shift < EXPLAINED * dot(
                lines, values, ZERO, lines, values, ZERO, count
            ):
                break
            events = with_event(known, time)
            events[-1].amplitude = amplitude
            return events
    return known
