"""Choose among a window's explanations: as things were, after a jump of the slow state, or as a misfit."""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.events.likelihood import (
    ENOUGH,
    EVENT_COST,
    FAILS,
    FITS,
    is_within,
    misfit,
    spare_rows,
)
from temloop.decoder.events.refine import Fit, refine, stage
from temloop.decoder.events.search import prune, search, with_event
from temloop.decoder.events.slow import Slow, measured, reopened
from temloop.decoder.events.window import Drift, Span, Window, drift_of, fill_events, weigh
from temloop.equations.algebra import orthogonalise, solution, square
from temloop.equations.covariance import LEVEL, MOST_DENSE_ROWS, SHAPE, WANDER, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, thinned
from temloop.model.compiled import FALSE, TRUE, ZERO, compiled
from temloop.model.records import Floats

AS_BEFORE, IN_STAGES, WITH_HUM, JUMPED, MISFITTED = range(5)

# A tone that has been taken as absent is about as unlikely as half an event.
HUM_COST = EVENT_COST / 2

STAGE_IN_CORES = 0.25
# Events that leave less than this share of the values' power give slopes that are right to a few percent.
ROUGHLY = 1e-3
MOST_RESCALINGS = 5
# A misfit's events are found as if the shape were wrong by a tenth, and each level by a hundredth.
WRONG_SHAPE, WRONG_LEVEL = 0.1, 0.01


class Explanation(NamedTuple):
    span: Span
    drift: Drift
    window: Window
    fit: Fit
    cost: float
    kind: int


@compiled
def joint_triangle(window: Window, events: Estimates, stop: int) -> tuple[Floats, Floats]:
    """The QR factors, on the first `stop` rows, of each event's two lines, the slow parts and the values."""
    count, known = 2 * len(events), window.known
    lines = np.empty((count + len(known), window.head - window.frames[0].lead + stop))
    fill_events(window, events, lines, TRUE)
    for line in range(len(known)):
        for entry in range(lines.shape[1]):
            lines[count + line, entry] = known[line, entry]
    triangle = np.empty((len(lines), len(lines)))
    orthogonalise(lines, triangle)
    return lines, triangle


@compiled
def _settled(
    responses: Responses, span: Span, drift: Drift, fit: Fit, scale: float
) -> tuple[Window, Fit, float]:
    """Weight the rows by the events' own slopes and fit again, following the time scale if it moves far."""
    stop, chi_square, rounds = len(span.rows), math.inf, 0
    while True:
        window = weigh(responses, span, drift, fit.events, scale, FALSE)
        basis = stage(window, stop)
        fit = refine(window, basis, fit.events)
        # The scale's line is a tangent, and is wrong by the square of the step.
        curvature = square(window.known, len(drift.places)) / drift.prior[0, 0] ** 4
        rounds += 1
        if curvature < 1 or rounds == MOST_RESCALINGS or not 1 < fit.chi_square < chi_square / 4:
            return (window, *prune(responses, window, basis, stop, fit))
        step = solution(joint_triangle(window, fit.events, stop)[1], 2 * len(fit.events))[0][0]
        chi_square, scale = fit.chi_square, scale + min(max(step, -0.05), 0.05)


@compiled
def _explained(
    responses: Responses, whole: Span, drift: Drift, known: Estimates, since: float, hint: float, kind: int
) -> Explanation:
    """`known` explain the rows up to `since`, and the next event is likely to be at `hint`."""
    span = Span(
        whole.frames, whole.rows.copy(), whole.tails, whole.summary, whole.anchors, whole.band, whole.timing
    )
    stop, guess, in_stages = len(span.rows), TRUE, kind == IN_STAGES
    window = weigh(responses, span, drift, known, 1 + drift.mean[0], guess)
    if not in_stages:
        basis = stage(window, stop)
        fit = refine(window, basis, known)
        if not (math.isnan(hint) or is_within(fit.chi_square, spare_rows(window, stop, len(known)), FITS)):
            fit = refine(window, basis, with_event(known, hint))
        rough = ROUGHLY * square(window.known, len(drift.places)) + 2 * stop
        if fit.chi_square < rough:
            scale, guess = window.scale, FALSE
            known = fit.events
            window, fit, price = _settled(responses, span, drift, fit, scale)
            if not misfit(window, stop, fit, price, ENOUGH):
                return Explanation(span, drift, window, fit, price, kind)
            if window.scale == scale or not misfit(window, stop, fit, price, FITS):
                known = fit.events
            else:
                window = weigh(responses, span, drift, known, scale, guess)
    stride = STAGE_IN_CORES * responses.core if in_stages else math.inf
    for _ in range(2):
        fit, price, stop, window = search(responses, span, drift, window, known, since, stride, guess)
        if misfit(window, stop, fit, price, FAILS):
            break
        span = Span(
            span.frames,
            span.rows[:stop],
            span.tails,
            span.summary,
            span.anchors,
            span.band[:stop],
            span.timing,
        )
        window, fit, price = _settled(responses, span, drift, fit, window.scale)
        # Guessed slopes overstate the timing noise, which can hide an event or a fault.
        if not (guess and misfit(window, stop, fit, price, ENOUGH)):
            break
        known, guess, stride = fit.events, FALSE, math.inf
    # Several events with hardly a row to spare can fit anything.
    unchecked = len(fit.events) > span.frames[0].burst_size + 1 and spare_rows(
        window, stop, len(fit.events)
    ) < len(fit.events)
    if stop < len(span.rows) or unchecked or misfit(window, stop, fit, price, FAILS):
        price = math.inf
    return Explanation(span, drift, window, fit, price, kind)


@compiled
def _loosened(responses: Responses, span: Span, sizes: Floats) -> Span:
    frame, loose = span.frames[0], sizes.copy()
    rows = thinned(span.rows[frame.lead :], MOST_DENSE_ROWS // 4)
    # Whatever the signal class says, what is there comes back.
    frame.lead = frame.sign = 0
    loose[SHAPE] += WRONG_SHAPE**2
    # An error of the kernel adds up over an interval, at a share of the output's peak: the second largest
    # mean output, as a second stamp's is no output at all.
    level = largest = peak = 0.0
    for row in rows:
        output = abs(row.value) / row.exposure if row.exposure > 0 else 0.0
        level, largest, peak = max(level, row.level), max(largest, output), max(peak, min(largest, output))
    loose[WANDER] += (WRONG_SHAPE * peak) ** 2
    loose[LEVEL] += (WRONG_LEVEL * level) ** 2
    band = shared_noise(responses, rows, loose)
    return Span(span.frames, rows, span.tails, span.summary, span.anchors, band, span.timing)


@compiled
def explain(
    responses: Responses,
    span: Span,
    drift: Drift,
    slow: Slow,
    known: Estimates,
    since: float,
    hint: float,
    jump_cost: float,
) -> Explanation:
    """The cheapest explanation. `drift` is the state as believed, and `slow` all that is known of it."""
    frame, count = span.frames[0], len(span.rows)
    best = _explained(responses, span, drift, known, since, hint, ZERO + AS_BEFORE)
    least = best.cost if len(best.span.rows) == count else math.inf
    for kind in range(IN_STAGES, MISFITTED):
        stop, extra = len(best.span.rows), (0.0, 0.0, HUM_COST, jump_cost)[kind]
        # A further try is made only if it could win.
        room = least - extra - spare_rows(best.window, stop, len(best.fit.events)) - EVENT_COST * len(known)
        if frame.credit < 0 or room < EVENT_COST * (frame.burst_size + (kind == IN_STAGES)):
            continue
        other, start = drift, best.fit.events if kind > IN_STAGES and least < math.inf else known
        if kind > IN_STAGES:
            places = measured(slow, TRUE)
            if kind == WITH_HUM and not (frame.hum_unsure and len(places) > len(drift.places)):
                continue
            other = drift_of(responses, span, reopened(slow) if kind == JUMPED else slow, places)
        elif not misfit(best.window, stop, best.fit, least, FITS):
            continue
        trial = _explained(responses, span, other, start, since, hint, kind)
        if kind > IN_STAGES and trial.cost + extra < least and len(trial.fit.events) > 1:
            # Its search may only have been luckier.
            again = _explained(responses, span, drift, trial.fit.events, since, math.nan, ZERO + AS_BEFORE)
            trial, extra = (again, 0.0) if again.cost < trial.cost + extra else (trial, extra)
        if len(trial.span.rows) == count and trial.cost + extra < least:
            best, least = trial, trial.cost + extra
        elif best.cost == math.inf and trial.cost < math.inf:
            # The rows that fit will do if they hold the first event's core. The next window meets the rest.
            best = trial if trial.span.rows[-1].end > frame.noticed + responses.core else best
    return best


@compiled
def as_misfit(
    responses: Responses,
    whole: Span,
    drift: Drift,
    slow: Slow,
    sizes: Floats,
    known: Estimates,
    since: float,
    hint: float,
) -> Explanation:
    """The events that there would be if the machine were roughly right."""
    span = _loosened(responses, whole, sizes)
    drift = drift_of(responses, span, slow, drift.places)
    return _explained(responses, span, drift, known, since, hint, ZERO + MISFITTED)
