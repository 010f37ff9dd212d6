"""Find the events that explain a window, by one test: a change is kept if it lowers the cost.

The changes are to add an event, to split one, to remove one, and to call a spike faulty.
"""

import math

import numpy as np

from temloop.decoder.events.faults import review_faults, suggest_faults
from temloop.decoder.events.likelihood import ENOUGH, EVENT_COST, FITS, cost, misfit, unheard
from temloop.decoder.events.refine import Fit, project, refine, stage, tangents, unexplained
from temloop.decoder.events.window import Drift, Span, Window, fill_events, weigh
from temloop.decoder.statuses import UNCERTAIN
from temloop.equations.algebra import dot, square
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, MISSED, SOUND, Estimates
from temloop.model.compiled import FALSE, ZERO, compiled
from temloop.model.records import Floats
from temloop.model.table import blank, unfilled

MOST_EVENTS = 24
# A response has two or three features in a core, and the scan samples each several times.
LEAST_POINTS_A_CORE, MOST_SCAN_POINTS = 16, 256
# An event's halves start this far apart, unless the signal class says how far.
SPLIT_IN_CORES = 0.06
# Removing an event costs about its χ², if the fit is linear. It seldom is for those below this.
SURELY_NEEDED = 25 * EVENT_COST
# A stage may bring this many events beyond a burst, and take this many changes in all.
MOST_ADDED, MOST_CHANGES = 3, 20
# The starts for one more event, in order: two peaks of a scan after the rows that fitted, two of a scan of
# the whole window, a burst spread evenly, and each of the last three events split.
AFTER, ANYWHERE, SPREAD, SPLIT, STARTS = 0, 2, 4, 5, 8
# A χ² of this much a row moves the events by about ten deviations.
BENT = 100.0
# A first start that shrinks χ² by this factor has found an event, though more may be missing.
DECISIVE = 30.0


@compiled
def with_event(events: Estimates, time: float) -> Estimates:
    more = blank(len(events) + 1, EVENT)
    for index in range(len(events)):
        more[index] = events[index]
    more[len(events)].time = time
    return more


@compiled
def without(events: Estimates, place: int) -> Estimates:
    fewer = unfilled(len(events) - 1, EVENT)
    for index in range(len(fewer)):
        fewer[index] = events[index + (index >= place)]
    return fewer


@compiled
def _scan(responses: Responses, window: Window, basis: Floats, events: Estimates, since: float) -> Floats:
    """The two times after `since` where one more event gains most, with the others free to move.

    A time is NaN if it promises less than half of an event's cost.
    """
    rows, size = window.rows[: basis.shape[1] - window.head + window.frames[0].lead], 2 * len(events) + 1
    since = min(since, rows[-1].start - responses.core / 16)
    length, tried = rows[-1].end - since, blank(2, EVENT)
    # A peak is as wide as a whitened line over its derivative. Input noise makes that a spike or two.
    tried[0].time, tried[1].time = since - responses.onset, since + length / 2 - responses.onset
    pairs, step = tangents(window, basis[-1:], tried), responses.core / LEAST_POINTS_A_CORE
    for line in range(0, len(pairs), 2):
        step = min(
            step, math.sqrt((square(pairs, line) + 1e-300) / (square(pairs, line + 1) + 1e-300 / step**2))
        )
    tried = blank(int(min(4 + length / step, MOST_SCAN_POINTS)), EVENT)
    for point in range(len(tried)):
        tried[point].time = since + length * (point + 0.5) / len(tried) - responses.onset
    units, lines = unexplained(window, basis, events), np.empty((len(tried), basis.shape[1]))
    origin = ZERO
    fill_events(window, tried, lines, FALSE)
    window.frames[0].credit -= len(tried) * (size + len(basis)) * (6 + lines.shape[1] / 8)
    for point in range(len(tried)):
        tried[point].covariance = square(lines, point)
    project(lines, len(lines), basis)
    project(lines, len(lines), units)
    gains = np.zeros(len(tried) + 1)
    for point in range(len(tried)):
        match = dot(lines, point, origin, units, size - 1, origin, lines.shape[1])
        if match * window.frames[0].sign >= 0:
            gains[point] = match**2 / (square(lines, point) + 1e-20 * tried[point].covariance + 1e-300)
    best, second, times = 0.0, EVENT_COST / 2, np.full(2, math.nan)
    for point in range(len(tried)):
        gain = gains[point]
        if gain > gains[point - 1] and gain >= gains[point + 1] and gain > second:
            second, times[1] = gain, tried[point].time
            if gain > best:
                best, second, times[0], times[1] = gain, max(best, EVENT_COST / 2), times[1], times[0]
    return times


@compiled
def _split(events: Estimates, place: int, apart: float) -> Estimates:
    """Not for a carried event, whose summary is a tangent and can't tell one event from two."""
    more = with_event(events, events[place].time + apart / 2)
    more[place].time -= apart / 2
    return more


@compiled
def _with_one_more(
    responses: Responses, window: Window, basis: Floats, stop: int, before: Estimates, fit: Fit, since: float
) -> tuple[Fit, float]:
    """The cheapest of several starts. `before` explained the rows up to `since`, and `fit` is from all."""
    frame, count = window.frames[0], len(fit.events)
    best, least, times, tried = fit, math.inf, np.empty(0), np.full(2, math.nan)
    apart = frame.burst_span / 2 if frame.burst_span else SPLIT_IN_CORES * responses.core
    if frame.burst_size > 2 and count and not fit.events[-1].slot:
        # A long burst is dear to find one event at a time, so the last event is first taken for a whole one.
        guess, middle = without(fit.events, count - 1), fit.events[-1].time
        for index in range(
            frame.burst_size if count == 1 or guess[-1].time < middle - frame.burst_span else 0
        ):
            guess = with_event(guess, middle + frame.burst_span * ((index + 0.5) / frame.burst_size - 0.5))
        if count < len(guess) <= MOST_EVENTS:
            trial = refine(window, basis, guess)
            price = cost(responses, window, stop, trial)
            if not misfit(window, stop, trial, price, FITS):
                return trial, price
    # Rows that nearly fit have not bent the events, so one scan of the whole window tells all.
    bent = fit.chi_square > BENT * (stop + EVENT_COST)
    for start in range(AFTER if bent else ANYWHERE, STARTS):
        if frame.credit < 0 and least < math.inf:
            break
        if start == AFTER:
            tried = times = _scan(
                responses, window, basis, before, max(since - responses.core / 8, frame.earliest)
            )
        elif start == ANYWHERE:
            times = _scan(responses, window, basis, fit.events, frame.earliest)
            if math.isnan(times[0]):
                break
        if start < ANYWHERE:
            guess = with_event(before, times[start - AFTER])
        elif start < SPREAD and times[start - ANYWHERE] != tried[start - ANYWHERE]:
            guess = with_event(fit.events, times[start - ANYWHERE])
        elif SPLIT <= start < SPLIT + count and not fit.events[count - 1 - (start - SPLIT)].slot:
            guess = _split(fit.events, count - 1 - (start - SPLIT), apart)
        elif start == SPREAD and 1 < count < frame.burst_size:
            guess, middle = with_event(fit.events, 0.0), (fit.events[0].time + fit.events[-1].time) / 2
            for index in range(count + 1):
                guess[index].time = middle + frame.burst_span * ((index + 0.5) / (count + 1) - 0.5)
        else:
            continue
        if math.isnan(guess[-1].time):
            continue
        trial = refine(window, basis, guess)
        price = cost(responses, window, stop, trial)
        if price < least:
            best, least = trial, price
            if not misfit(window, stop, trial, price, FITS) or (
                start == AFTER and price < fit.chi_square / DECISIVE
            ):
                break
    return best, least


@compiled
def _with_one_later(
    responses: Responses, window: Window, basis: Floats, stop: int, fit: Fit
) -> tuple[Fit, float]:
    """A ringing kernel fits half a period early too, but would then have fired spikes that didn't come."""
    for place in range(
        len(fit.events) if unheard(responses, window, stop, fit.events) > EVENT_COST + fit.chi_square else 0
    ):
        if not fit.events[place].slot:
            others, since = (
                without(fit.events, place),
                fit.events[place].time + responses.onset + responses.core / 32,
            )
            time = _scan(responses, window, basis, others, since)[0]
            if not math.isnan(time):
                moved = refine(window, basis, with_event(others, time))
                return moved, cost(responses, window, stop, moved)
    return fit, math.inf


@compiled
def _among_rivals(
    responses: Responses,
    window: Window,
    basis: Floats,
    stop: int,
    fit: Fit,
    least: float,
    others: Estimates,
    place: int,
) -> tuple[Fit, float]:
    """In strong input noise, a kernel's later corner can pass for a faint event's onset."""
    time, rival = fit.events[place].time, math.inf
    for other in others:
        if abs(other.time - time) < responses.core / 4:
            return fit, least
    for start in _scan(responses, window, basis, others, window.frames[0].earliest):
        if abs(start - time) > responses.core / LEAST_POINTS_A_CORE:
            trial = refine(window, basis, with_event(others, start))
            price = cost(responses, window, stop, trial)
            rival = min(rival, max(price, least))
            if price < least:
                fit, least, time = trial, price, start
    for event in fit.events:
        if rival < least + EVENT_COST / 2 and abs(event.time - time) < responses.core / 4:
            event.status = UNCERTAIN
    return fit, least


@compiled
def prune(responses: Responses, window: Window, basis: Floats, stop: int, fit: Fit) -> tuple[Fit, float]:
    """Without the events that the others can stand in for; and the cost."""
    least, index = cost(responses, window, stop, fit), len(fit.events) - 1
    while index >= 0:
        event = fit.events[index]
        needed = event.amplitude**2 > SURELY_NEEDED * event.amplitude_variance and least < math.inf
        if not (needed or event.given):
            smaller = refine(window, basis, without(fit.events, index))
            price = cost(responses, window, stop, smaller)
            if price < least or least == math.inf:
                fit, least, index = smaller, price, len(smaller.events)
            elif (
                len(responses.input_noise)
                and not event.slot
                and smaller.chi_square < fit.chi_square + SURELY_NEEDED
            ):
                fit, least = _among_rivals(responses, window, basis, stop, fit, least, smaller.events, index)
        index -= 1
    return fit, least


@compiled
def explain_stage(
    responses: Responses,
    span: Span,
    drift: Drift,
    window: Window,
    stop: int,
    before: Estimates,
    since: float,
    guess: bool,
) -> tuple[Fit, float, Window]:
    """Call spikes faulty, or else add an event, for as long as that pays."""
    frame, basis = span.frames[0], stage(window, stop)
    fit, least = prune(responses, window, basis, stop, refine(window, basis, before))
    added, settled = 0, False
    for _ in range(MOST_CHANGES):
        if review_faults(span, window, stop, fit.events):
            settled = True
        elif not misfit(window, stop, fit, least, ENOUGH) or stop <= frame.lead:
            break
        elif settled or not suggest_faults(span, window, basis, stop, before, fit):
            moved, price = _with_one_later(responses, window, basis, stop, fit)
            if price < least:
                fit, least, before = moved, price, moved.events
                continue
            if added == frame.burst_size + MOST_ADDED or len(fit.events) >= MOST_EVENTS:
                break
            before = before if len(before) == len(fit.events) else fit.events
            larger, price = _with_one_more(responses, window, basis, stop, before, fit, since)
            if not price < least:
                break
            fit, least = prune(responses, window, basis, stop, larger)
            before, added, settled = fit.events, added + 1, False
            continue
        window = weigh(responses, span, drift, fit.events, window.scale, guess)
        basis = stage(window, stop)
        start = before if len(before) == len(fit.events) else fit.events
        fit, least = prune(responses, window, basis, stop, refine(window, basis, start))
    return _without_needless_faults(responses, span, drift, window, stop, fit, least, guess)


@compiled
def _without_needless_faults(
    responses: Responses,
    span: Span,
    drift: Drift,
    window: Window,
    stop: int,
    fit: Fit,
    least: float,
    guess: bool,
) -> tuple[Fit, float, Window]:
    """A row that alone fixes an event's time can be whole levels off by chance, while it has no weight."""
    for index in range(span.frames[0].lead, stop):
        row = span.rows[index]
        begun = 0
        for event in fit.events:
            begun += (
                row.start < event.time + responses.onset + responses.core / 8 < row.end + responses.core / 4
            )
        if row.fault == MISSED and begun:
            row.fault = SOUND
            restored = weigh(responses, span, drift, fit.events, window.scale, guess)
            trial = refine(restored, stage(restored, stop), fit.events)
            price = cost(responses, restored, stop, trial)
            if price < least:
                fit, least, window = trial, price, restored
            else:
                row.fault = MISSED
    return fit, least, window
