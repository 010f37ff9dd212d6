"""Walk through the rows: find activity, and settle each window that one event explains."""

import math

import numpy as np

from temloop.decoder.judge import fits_closely, judge
from temloop.decoder.moments import locate_one
from temloop.decoder.refine import refine
from temloop.equations.columns import first_row_after, subtract
from temloop.equations.covariance import covariance, whitening_factor, with_fitted_slopes, with_guessed_slopes
from temloop.equations.rows import OK, ROW, Estimates, Model, Rows
from temloop.model.compiled import compiled
from temloop.model.records import Floats, Ints

# Places in the tracker's state: the next row to examine, the first row that a window may hold, the
# number of events found, whether the last window saw a further event begin at the cursor, and the number
# of stray spikes.
CURSOR, FLOOR, COUNT, EXPECTED, STRAYS = range(5)
# A row this many deviations from what the known events predict is activity.
ACTIVITY = 3.5
# Input noise is smooth, so it can hide an event from each single row and not from the fit.
ACTIVITY_IN_INPUT_NOISE = 2.8
# A spike whose row is off by less than this fraction of the level was expected, only at another time.
UNEXPECTED = 0.1
MOST_TAILS = 256
# Input noise makes the covariance dense, so a longer window is thinned to this many rows.
MOST_DENSE_ROWS = 256
FIRST_LOOK_IN_CORES = 0.75
FIRST_PASSES = 2
# A spike that none follows within this time is put down to offset, if the machine has any.
LONE_IN_CORES = 0.5


@compiled
def cut_window(model: Model, rows: Rows, first: int, stop: int, earlier: Estimates) -> Rows:
    """A copy of some rows, less the tails of the `earlier` events."""
    size = min(stop - first, MOST_DENSE_ROWS) if model.input_noise else stop - first
    window, oldest = np.empty(size, ROW), math.inf
    for index in range(size):
        window[index] = rows[first + index * (stop - first) // size]
        if size < stop - first:
            window[index]["back"] = 0
        oldest = min(oldest, window[index]["start"])
    live = len(earlier)
    while (
        live > max(len(earlier) - MOST_TAILS, 0)
        and earlier[live - 1]["time"] + model.onset + model.length > oldest
    ):
        live -= 1
    subtract(model, window, earlier[live:], 1.0)
    return window


@compiled
def window_start(model: Model, noticed: float) -> float:
    """Input noise is best cancelled with the rows before an event."""
    return noticed - (1.25 * model.reach if model.input_noise else model.core)


@compiled
def window_end(model: Model, noticed: float) -> float:
    return noticed + model.burst_span + model.reach


@compiled
def settle(model: Model, rows: Rows, guess: Estimates, times: Floats) -> tuple[Estimates, float]:
    """Weight the rows by the slopes that `guess` gives them, refine from `times`, and judge."""
    factor = whitening_factor(model, with_fitted_slopes(model, rows, guess))
    events, chi_square = refine(model, rows, factor, times)
    judge(model, rows, events, chi_square)
    return events, chi_square


@compiled
def _explain_with_one(model: Model, window: Rows, noticed: float, found: Estimates) -> float:
    """Put the window's event in `found`, and return the time up to which it explains the rows, or NaN."""
    early = window[: first_row_after(window, noticed + FIRST_LOOK_IN_CORES * model.core)]
    time, amplitude = locate_one(model, early, noticed, FIRST_PASSES)
    found[0]["time"], found[0]["amplitude"] = time, amplitude
    # The next event may begin within this one's reach, but not within its core.
    for length in (model.reach, model.core):
        rows = window[: first_row_after(window, time + model.onset + length)]
        events, chi_square = settle(model, rows, found, np.full(1, time))
        began = events[0]["time"] + model.onset
        if (
            events[0]["status"] == OK
            and fits_closely(chi_square, len(rows) - 2)
            and began < noticed <= rows[-1]["end"]
        ):
            found[0] = events[0]
            return time + model.onset + length
    return math.nan


@compiled
def _is_lone(model: Model, rows: Rows, index: int) -> bool:
    alone_until = rows[index]["end"] + LONE_IN_CORES * model.core
    return bool(rows[index]["integrates"] and first_row_after(rows, alone_until) == index + 1)


@compiled
def advance(
    model: Model, rows: Rows, horizon: float, events: Estimates, state: Ints, settle_singles: bool
) -> bool:
    """Go on until rows run out, or return True at a complete window that needs a search."""
    while state[CURSOR] < len(rows):
        cursor, earlier = state[CURSOR], events[: state[COUNT]]
        row = cut_window(model, rows, cursor, cursor + 1, earlier)
        limit = ACTIVITY_IN_INPUT_NOISE if model.input_noise else ACTIVITY
        quiet = row[0]["value"] ** 2 <= limit**2 * covariance(model, with_guessed_slopes(row))[0, 0]
        if quiet and not state[EXPECTED]:
            state[CURSOR] += 1
            continue
        noticed = rows[cursor]["end"]
        if horizon <= window_end(model, noticed):
            return False
        if model.restless and not (model.input_noise or state[EXPECTED]) and _is_lone(model, rows, cursor):
            if abs(row[0]["value"]) > UNEXPECTED * row[0]["level"]:
                state[STRAYS] += 1
            elif cursor + 1 == len(rows) and horizon < math.inf:
                return False
            elif cursor + 1 < len(rows):
                # A tail is calibrated on few spikes. What one row has too much of, the next lacks.
                rows[cursor + 1]["variance"] += row[0]["value"] ** 2
            state[CURSOR] = state[FLOOR] = cursor + 1
            continue
        if not settle_singles or (len(earlier) and earlier[-1]["time"] + model.onset + model.core > noticed):
            return True
        first = max(state[FLOOR], first_row_after(rows, window_start(model, noticed)))
        window = cut_window(model, rows, first, first_row_after(rows, window_end(model, noticed)), earlier)
        explained = _explain_with_one(model, window, noticed, events[len(earlier) : len(earlier) + 1])
        if math.isnan(explained):
            return True
        state[COUNT] += 1
        state[CURSOR], state[EXPECTED] = first_row_after(rows, min(explained, window_end(model, noticed))), 0
        if not model.input_noise:
            state[FLOOR] = state[CURSOR]
    return False
