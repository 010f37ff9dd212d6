"""Take a window's rows in stages, so that the search meets its events one at a time."""

import math

from temloop.decoder.events.likelihood import FAILS, misfit
from temloop.decoder.events.refine import Fit
from temloop.decoder.events.search import explain_stage
from temloop.decoder.events.window import Drift, Span, Window, weigh
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, first_row_after
from temloop.model.compiled import compiled

# Two rows fix an event, and two more check it. No stage is cut once it is as short as events can be close.
LEAST_ROWS, SHORTEST_IN_CORES = 4, 0.05
# So few rows can mislead, so a stage that fails is tried this often with more.
MOST_EXTENSIONS = 2


@compiled
def search(
    responses: Responses,
    span: Span,
    drift: Drift,
    window: Window,
    known: Estimates,
    since: float,
    stride: float,
    guess: bool,
) -> tuple[Fit, float, int, Window]:
    """Explain the rows after `since`, a `stride` of time at once, given that `known` explain those before.

    Returns the fit, its cost, its number of rows and their weights. It ends early where a stage won't fit.
    """
    rows, frame, longest = span.rows, span.frames[0], stride
    checked = done = max(first_row_after(rows, since), frame.lead)
    best, least, reached, tried, extensions = Fit(known, math.inf), math.inf, frame.lead, -1, 0
    while True:
        stop = first_row_after(rows, rows[min(done, len(rows) - 1)].end + stride) if len(rows) else 0
        stop = max(stop, done + LEAST_ROWS + 2 * frame.burst_size * (reached == frame.lead))
        stop = len(rows) if stop + LEAST_ROWS * (stride == longest) > len(rows) else stop
        may_retry = stride < math.inf and frame.credit > 0
        divisible = may_retry and stride > SHORTEST_IN_CORES * responses.core
        if divisible and stop == tried:
            stride /= 2
            continue
        last_resort = extensions > MOST_EXTENSIONS
        unmarked, tried = rows.copy() if stride < math.inf else rows[:0], checked if last_resort else stop
        fit, price, weighted = explain_stage(responses, span, drift, window, tried, best.events, since, guess)
        failed = misfit(weighted, tried, fit, price, FAILS)
        if stride == math.inf or last_resort:
            return fit, price, tried, weighted
        # Several new events at once are easily taken for others.
        if not (failed or (divisible and len(fit.events) > len(best.events) + frame.burst_size)):
            best, least, reached, done, extensions = fit, price, stop, stop, 0
            if stop == len(rows):
                return best, least, reached, weighted
            since, window = rows[stop - 1].end, weighted
            if guess and window.factor.shape[1] < len(rows):
                # Better slopes cost little, unless the covariance is dense.
                window = weigh(responses, span, drift, fit.events, window.scale, guess)
            continue
        for index in range(len(rows)):
            rows[index] = unmarked[index]
        if divisible:
            stride /= 2
        elif may_retry and stop < len(rows) and extensions < MOST_EXTENSIONS:
            done, extensions = stop, extensions + 1
        elif reached > frame.lead:
            return best, least, reached, window
        elif checked > frame.lead:
            # What was known still explains its own rows.
            extensions = MOST_EXTENSIONS + 1
        else:
            return fit, price, stop, weighted
