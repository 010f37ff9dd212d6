"""Find the events that explain a problem's rows, by one test: a change is kept if it lowers the cost.

The changes are to add an event, to split one, to move one, to remove one, and to call a spike faulty.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from temloop.decoder.arithmetic.scan import LEAST_POINTS_A_CORE
from temloop.decoder.events.assumptions import ENOUGH, EVENT_COST, FITS
from temloop.decoder.events.faults import with_faults_reviewed, with_faults_suggested, without_needless_faults
from temloop.decoder.events.problem import Fit
from temloop.decoder.statuses import Doubt
from temloop.equations.rows import Event, as_table

MOST_EVENTS = 24
# An event's halves start this far apart, unless the signal class says how far.
SPLIT_IN_CORES = 0.06
# Removing an event costs about its χ², if the fit is linear. It seldom is for those below this.
SURELY_NEEDED = 25 * EVENT_COST
# One search may bring this many events beyond a burst, and make this many changes in all.
MOST_ADDED, MOST_CHANGES = 3, 20
# A χ² of this much a row moves the events by about ten deviations.
BENT = 100.0
# A first start that shrinks χ² by this factor has found an event, though more may be missing.
DECISIVE = 30.0


def improved(fit: Fit, before: list[Event], since: float) -> Fit:
    """Call spikes faulty, or else add an event, for as long as that pays.

    `fit` started from the events `before`, which explained the rows up to the time `since`.
    """
    fit, assumed, added, reviewed = pruned(fit), fit.problem.assumed, 0, False
    for _ in range(MOST_CHANGES):
        before = before if len(before) == len(fit.events) else fit.events
        if window := with_faults_reviewed(fit):
            reviewed = True
        elif fit.is_within(ENOUGH) or fit.problem.stop <= fit.problem.window.lead:
            break
        elif not reviewed:
            window = with_faults_suggested(fit, before)
        if window:
            fit = pruned(fit.problem.reweighed(fit.table, window).fit(before))
        elif (moved := _with_one_later(fit)).cost < fit.cost:
            fit, before = moved, moved.events
        elif added == assumed.burst_size + MOST_ADDED or len(fit.events) >= MOST_EVENTS:
            break
        elif (larger := _with_one_more(fit, before, since)).cost < fit.cost:
            fit = pruned(larger)
            before, added, reviewed = fit.events, added + 1, False
        else:
            break
    return without_needless_faults(fit)


def pruned(fit: Fit) -> Fit:
    """Without the events that the others can stand in for."""
    index = len(fit.events) - 1
    while index >= 0:
        event = fit.events[index]
        needed = event.amplitude * event.amplitude > SURELY_NEEDED * event.amplitude_variance
        if not ((needed and fit.cost < math.inf) or event.reported):
            smaller = fit.problem.fit(fit.events[:index] + fit.events[index + 1 :])
            if smaller.cost < fit.cost or fit.cost == math.inf:
                fit, index = smaller, len(smaller.events)
            elif (
                len(fit.problem.assumed.responses.input_noise)
                and not event.carried
                and smaller.chi_square < fit.chi_square + SURELY_NEEDED
            ):
                fit = _among_rivals(fit, smaller, event.time)
        index -= 1
    return fit


def _among_rivals(fit: Fit, others: Fit, time: float) -> Fit:
    """In strong input noise, a kernel's later corner can pass for the onset of the faint event at `time`."""
    problem, core, rival = fit.problem, fit.problem.assumed.responses.core, math.inf
    if any(abs(other.time - time) < core / 4 for other in others.events):
        return fit
    for start in problem.peaks(others.table, problem.window.earliest):
        if abs(start - time) > core / LEAST_POINTS_A_CORE:
            trial = problem.fit([*others.events, Event(start)])
            rival = min(rival, max(trial.cost, fit.cost))
            if trial.cost < fit.cost:
                fit, time = trial, start
    if rival < fit.cost + EVENT_COST / 2:
        for event in fit.events:
            event.doubts |= Doubt.UNRESOLVED * (abs(event.time - time) < core / 4)
    return fit


def _with_one_later(fit: Fit) -> Fit:
    """A ringing kernel fits half a period early too, but would then have fired spikes that didn't come."""
    problem, responses = fit.problem, fit.problem.assumed.responses
    if fit.misfit - fit.chi_square > EVENT_COST + fit.chi_square:
        for place, event in enumerate(fit.events):
            if not event.carried:
                others = fit.events[:place] + fit.events[place + 1 :]
                for time in problem.peaks(
                    as_table(others), event.time + responses.onset + responses.core / 32
                ):
                    return problem.fit([*others, Event(time)])
    return fit


def _with_one_more(fit: Fit, before: list[Event], since: float) -> Fit:
    """The cheapest of several starts, or `fit` itself if there is none."""
    problem, best = fit.problem, None
    if (burst := _as_whole_burst(fit)) and (trial := problem.fit(burst)).is_within(FITS):
        return trial
    for guess, is_first in _starts(fit, before, since):
        trial = problem.fit(guess)
        if trial.cost < (best.cost if best else math.inf):
            best = trial
            if trial.is_within(FITS) or (is_first and trial.cost < fit.chi_square / DECISIVE):
                break
        if best and problem.budget.is_spent:
            break
    return best or fit


def _as_whole_burst(fit: Fit) -> list[Event]:
    """A long burst is dear to find one event at a time, so the last event is first taken for a whole one."""
    assumed, others = fit.problem.assumed, fit.events[:-1]
    if assumed.burst_size <= 2 or not fit.events or len(others) + assumed.burst_size > MOST_EVENTS:
        return []
    last = fit.events[-1]
    if last.carried or (others and others[-1].time >= last.time - assumed.burst_span):
        return []
    return others + _spread(last.time, assumed.burst_span, assumed.burst_size)


def _starts(fit: Fit, before: list[Event], since: float) -> Iterator[tuple[list[Event], bool]]:
    """Guesses with one more event, the likeliest first; and whether each is the best after what had fitted."""
    problem, events, assumed = fit.problem, fit.events, fit.problem.assumed
    core, earliest, later = assumed.responses.core, problem.window.earliest, []
    # Rows that nearly fit have not bent the events, so one scan of the whole window tells all.
    if fit.chi_square > BENT * (problem.stop + EVENT_COST):
        later = problem.peaks(as_table(before), max(since - core / 8, earliest))
        for time in later:
            yield [*before, Event(time)], time == later[0]
    if not (anywhere := problem.peaks(fit.table, earliest)):
        return
    for time in anywhere:
        if time not in later:
            yield [*events, Event(time)], False
    if 1 < len(events) < assumed.burst_size:
        times = _spread((events[0].time + events[-1].time) / 2, assumed.burst_span, len(events) + 1)
        yield (
            [replace(old, time=new.time) for old, new in zip(events, times, strict=False)] + times[-1:],
            False,
        )
    half = (assumed.burst_span / 2 or SPLIT_IN_CORES * core) / 2
    for event in events[:-4:-1]:
        # A carried event's prior is a tangent, which can't tell one event from two.
        if not event.carried:
            others = [other for other in events if other is not event]
            yield [*others, replace(event, time=event.time - half), Event(event.time + half)], False


def _spread(middle: float, span: float, count: int) -> list[Event]:
    return [Event(middle + span * ((index + 0.5) / count - 0.5)) for index in range(count)]
