"""Choose among a window's explanations: as things were, after a jump of the slow state, or as a misfit."""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.events.likelihood import (
    ENOUGH,
    EVENT_COST,
    FAILS,
    FITS,
    has_faint_events,
    misfit,
    spare_rows,
)
from temloop.decoder.events.refine import Fit, refine, stage
from temloop.decoder.events.search import prune
from temloop.decoder.events.slow import Slow, measured, reopened
from temloop.decoder.events.stages import search
from temloop.decoder.events.window import Drift, Span, Window, drift_of, fill_events, weigh
from temloop.equations.algebra import orthogonalise, solution, square
from temloop.equations.covariance import LEVEL, MOST_DENSE_ROWS, SHAPE, WANDER, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, thinned
from temloop.model.compiled import FALSE, TRUE, ZERO, compiled, lean
from temloop.model.records import Floats

AS_BEFORE, IN_STAGES, WITH_HUM, JUMPED, MISFITTED = range(5)

# A tone that has been taken as absent is about as unlikely as half an event.
HUM_COST = EVENT_COST / 2

STAGE_IN_CORES, CROWD = 0.25, 2
# Events that leave less than this share of the values' power give slopes that are right to a few percent.
ROUGHLY = 1e-3
# So do events that are within this share of a core. A response rises in about a third of one.
NEAR = 0.01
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


@lean
def _is_near(responses: Responses, events: Estimates, others: Estimates) -> bool:
    """Whether the lines and weights for the others suit these events too.

    A guess errs with the noise. If it errs much more than the fit, the scale's line leans with it.
    """
    near = True
    for index in range(len(events)):
        event, other = events[index], others[index]
        limit = min(NEAR * responses.core, NEAR**2 * responses.core + 3 * math.sqrt(event.time_variance))
        near &= abs(event.time - other.time) < limit and abs(event.amplitude / other.amplitude - 1) < 3 * NEAR
    return near


@compiled
def _explained(
    responses: Responses,
    whole: Span,
    drift: Drift,
    known: Estimates,
    since: float,
    guessed: Estimates,
    kind: int,
) -> Explanation:
    """`known` explain the rows up to `since`, and `guessed` may explain all."""
    span = Span(
        whole.frames, whole.rows.copy(), whole.tails, whole.summary, whole.anchors, whole.band, whole.timing
    )
    stop, guess, scale, in_stages = len(span.rows), TRUE, 1 + drift.mean[0], kind == IN_STAGES
    known = known if in_stages else guessed
    window = weigh(responses, span, drift, known, scale, guess)
    if not in_stages:
        basis = stage(window, stop)
        fit = refine(window, basis, known)
        if not span.frames[0].guessed and _is_near(responses, fit.events, known):
            fit, price = prune(responses, window, basis, stop, fit)
            if not misfit(window, stop, fit, price, ENOUGH):
                return Explanation(span, drift, window, fit, price, kind)
        if fit.chi_square < ROUGHLY * square(window.known, len(drift.places)) + 2 * stop:
            known, guess = fit.events, FALSE
            window, fit, price = _settled(responses, span, drift, fit, scale)
            if not misfit(window, stop, fit, price, ENOUGH):
                return Explanation(span, drift, window, fit, price, kind)
            if window.scale == scale or not misfit(window, stop, fit, price, FITS):
                known = fit.events
            else:
                window = weigh(responses, span, drift, known, scale, guess)
    if span.frames[0].hopeless and kind != MISFITTED:
        return Explanation(span, drift, window, Fit(known, math.inf), math.inf, kind)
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
    new = len(fit.events) - span.frames[0].carried
    unchecked = new > span.frames[0].burst_size + 1 and spare_rows(window, stop, len(fit.events)) < new
    # The rows that fit will do if they hold the core of what was noticed. The rest can wait.
    noticed = span.frames[0].noticed
    began = min(noticed, fit.events[-1].time + responses.onset) if len(fit.events) else -math.inf
    needed = noticed if span.frames[0].carried else max(began + responses.core, noticed)
    short = stop < len(whole.rows) and span.rows[stop - 1].end <= needed
    if stop < len(span.rows) or short or unchecked or misfit(window, stop, fit, price, FAILS):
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
    guessed: Estimates,
    jump_cost: float,
) -> Explanation:
    """The cheapest explanation. `drift` is the state as believed, and `slow` all that is known of it."""
    frame, count = span.frames[0], len(span.rows)
    # Into a crowd more events will come than one search of the whole window can find.
    crowded = len(known) > frame.burst_size + CROWD
    best = _explained(
        responses, span, drift, known, since, guessed, ZERO + (IN_STAGES if crowded else AS_BEFORE)
    )
    least = best.cost if len(best.span.rows) == count else math.inf
    for kind in range(IN_STAGES, MISFITTED):
        stop, extra = len(best.span.rows), (0.0, 0.0, HUM_COST, jump_cost)[kind]
        # A further try is made only if it could win.
        room = least - extra - spare_rows(best.window, stop, len(best.fit.events)) - EVENT_COST * len(known)
        if frame.credit < 0 or room < EVENT_COST * (frame.burst_size + (kind == IN_STAGES)):
            continue
        other, start = drift, best.fit.events if kind > IN_STAGES and least < math.inf else guessed
        if kind > IN_STAGES:
            places = measured(slow, TRUE)
            if not (
                least == math.inf
                or misfit(best.window, stop, best.fit, least, ENOUGH)
                or has_faint_events(best.window, best.fit.events)
            ):
                continue
            if kind == WITH_HUM and not (frame.hum_unsure and len(places) > len(drift.places)):
                continue
            other = drift_of(responses, span, reopened(slow) if kind == JUMPED else slow, places)
        elif not misfit(best.window, stop, best.fit, least, FITS):
            continue
        way = AS_BEFORE if crowded and kind == IN_STAGES else kind
        trial = _explained(responses, span, other, known, since, start, way)
        if kind > IN_STAGES and trial.cost + extra < least and len(trial.fit.events) > 1:
            # Its search may only have been luckier.
            again = _explained(
                responses, span, drift, trial.fit.events, since, trial.fit.events, ZERO + AS_BEFORE
            )
            trial, extra = (again, 0.0) if again.cost < trial.cost + extra else (trial, extra)
        if len(trial.span.rows) == count and trial.cost + extra < least:
            best, least = trial, trial.cost + extra
        elif best.cost == math.inf and trial.cost < math.inf:
            best = trial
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
    guessed: Estimates,
) -> Explanation:
    """The events that there would be if the machine were roughly right."""
    span = _loosened(responses, whole, sizes)
    drift = drift_of(responses, span, slow, drift.places)
    return _explained(responses, span, drift, known, since, guessed, ZERO + MISFITTED)
