"""Where the next window begins, and a first guess at the event that begins it.

A row is *active* if what earlier events and the offset predict leaves more than a share of its level. The
guess minimises Σ (y − a·g(τ))² over the first rows from there, by Gauss-Newton steps with no weights.
"""

import numpy as np

from temloop.decoder.arithmetic.kalman import State
from temloop.equations.algebra import inner_product
from temloop.equations.columns import fill_column, predicted
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows, first_row_after, thinned
from temloop.model.compiled import compiled, inner, lean

# Fainter events are found by a window's search, so this only picks the faster way for a clear one.
ACTIVITY = 0.05
MOST_TAILS = 256
# A response is far from a straight line over a longer step.
LONGEST_STEP_IN_CORES = 0.15
# The guess takes at most this many rows, from this long after the activity began, in so many steps.
MOST_ROWS, LENGTH_IN_CORES, MOST_STEPS = 16, 0.6, 6
# After a step this short, the next would be its square.
CLOSE_IN_CORES = 3e-3


@inner
def first_live(responses: Responses, tails: Estimates, since: float) -> int:
    """The first of these past events whose response lasts beyond `since`."""
    first, oldest = len(tails), max(len(tails) - MOST_TAILS, 0)
    while first > oldest and tails[first - 1].time + responses.onset + responses.length > since:
        first -= 1
    return first


@lean
def first_active(
    responses: Responses, rows: Rows, first: int, tails: Estimates, known: Estimates, state: State
) -> int:
    """The place of the first active row from `first` on, or the count of rows if there is none."""
    scale = 1 + state.components[0].value
    for index in range(first, len(rows)):
        row = rows[index]
        left = row.value - state.components[2 + 2 * row.channel].value * row.exposure
        left -= predicted(responses, row, tails[first_live(responses, tails, row.start) :], scale)
        if abs(left - predicted(responses, row, known, scale)) > ACTIVITY * row.level:
            return index
    return len(rows)


@compiled
def first_guess(
    responses: Responses,
    rows: Rows,
    active: int,
    tails: Estimates,
    known: Estimates,
    time: float,
    scale: float,
) -> tuple[float, float, bool]:
    """The time and amplitude of an event near `time`, and whether the steps converged."""
    stop = first_row_after(rows, rows[active].end + LENGTH_IN_CORES * responses.core)
    rows = thinned(rows[max(active - 1, 0) : stop], MOST_ROWS)
    columns, amplitude, longest = np.empty((3, len(rows))), 0.0, LONGEST_STEP_IN_CORES * responses.core
    for index in range(len(rows)):
        row = rows[index]
        live = tails[first_live(responses, tails, row.start) :]
        columns[2, index] = (
            row.value - predicted(responses, row, live, scale) - predicted(responses, row, known, scale)
        )
    for _ in range(MOST_STEPS):
        fill_column(responses.table, rows, time, scale, columns, 0, 1, 0)
        gg, gd = inner_product(columns, 0, columns, 0), inner_product(columns, 0, columns, 1)
        gy, dy = inner_product(columns, 0, columns, 2), inner_product(columns, 1, columns, 2)
        dd = inner_product(columns, 1, columns, 1)
        amplitude = gy / gg if gy else 0.0
        if not (len(rows) > 1 and gg * dd > gd * gd and gy):
            break
        size, moved = (dd * gy - gd * dy) / (gg * dd - gd * gd), (gg * dy - gd * gy) / (gg * dd - gd * gd)
        time += min(max(moved / amplitude, -longest), longest)
        if abs(moved) < CLOSE_IN_CORES * responses.core * abs(size):
            return time, size, True
    return time, amplitude, False
