"""Find the events that explain a problem's rows, by one test: a change is kept if it lowers the cost.

The changes are to add an event, to split one, to remove one, and to call a spike faulty.
"""

import math
from collections.abc import Iterator

from temloop.decoder.arithmetic.scan import LEAST_POINTS_A_CORE
from temloop.decoder.events.assumptions import ENOUGH, EVENT_COST, FAILS, FITS
from temloop.decoder.events.faults import with_faults_reviewed, with_faults_suggested
from temloop.decoder.events.problem import Fit
from temloop.decoder.statuses import Doubt
from temloop.equations.rows import Event, as_table

MOST_EVENTS = 24
# An event's halves start a step of the scan apart, as it finds any further off. A burst's span overrides it.
SPLIT_IN_CORES = 0.06
# Removing an event costs about its χ², if the fit is linear. It seldom is for those below this.
SURELY_NEEDED = 25 * EVENT_COST
# One search may bring this many events beyond a burst, and make this many changes in all.
MOST_ADDED, MOST_CHANGES = 3, 20
# A first start that shrinks χ² by this factor has found an event, though more may be missing.
DECISIVE = 30.0


def improved(fit: Fit, before: list[Event], since: float) -> Fit:
    """Call spikes faulty, or else add an event, for as long as that pays.

    `fit` started from the events `before`, which explained the rows up to the time `since`.
    """
    fit, most, reviewed = pruned(fit), fit.problem.assumed.burst_size + MOST_ADDED, False
    for _ in range(MOST_CHANGES):
        before = before if len(before) == len(fit.events) else fit.events
        if window := with_faults_reviewed(fit):
            reviewed = True
        elif _is_complete(fit) or fit.problem.stop <= fit.problem.window.lead:
            break
        elif not reviewed:
            window = with_faults_suggested(fit, before)
        if window:
            fit = pruned(fit.problem.reweighed(fit.table, window).fit(before))
        elif (
            most
            and len(fit.events) < MOST_EVENTS
            and (larger := _with_one_more(fit, before, since)) is not fit
        ):
            fit = _with_guessed_starts(pruned(larger))
            before, most, reviewed = fit.events, most - 1, False
        else:
            break
    return fit


def _with_guessed_starts(fit: Fit) -> Fit:
    """A new event brings the doubt of its kernel's unseen start, which may be all that a burst's fit lacks.

    In pile-up the try gains nothing.
    """
    problem = fit.problem
    responses = problem.assumed.responses
    if len(fit.events) > problem.assumed.burst_size or fit.is_within(FAILS):
        return fit
    lags = problem.window.rows["end"][: problem.stop, None] - fit.table["time"]
    if not ((lags > responses.onset) & (lags < responses.first_seen)).any():
        return fit
    trial = problem.reweighed(fit.table).fit(fit.events)
    return pruned(trial) if trial.is_within(ENOUGH) else fit


def _is_complete(fit: Fit) -> bool:
    """With many degrees of freedom, χ² scatters by more than an event costs, so a crowd is scanned anyway."""
    problem, scatter = fit.problem, ENOUGH * math.sqrt(2 * max(fit.freedom, 0))
    may_hide = scatter > EVENT_COST and problem.assumed.is_crowd(fit.events)
    return fit.is_within(ENOUGH) and not (may_hide and problem.peaks(fit.table))


def pruned(fit: Fit, excess: float = 1.0) -> Fit:
    """Without the events that the others can stand in for, were the noise's variance `excess` times more."""
    for event in fit.events:
        event.doubts = 0  # a guess may bring the doubt of a rival that this fit doesn't have
    index = len(fit.events) - 1
    while index >= 0:
        event = fit.events[index]
        needed = event.amplitude * event.amplitude > SURELY_NEEDED * event.amplitude_variance
        if not ((needed and fit.cost < math.inf) or event.reported):
            smaller = fit.problem.fit(fit.events[:index] + fit.events[index + 1 :])
            if smaller.cost == math.inf > fit.cost and smaller.chi_square < fit.chi_square + EVENT_COST:
                # What is left of a pair that cancels can be forbidden, where neither is needed.
                smaller = pruned(smaller)
            if smaller.cost < fit.cost + (excess - 1) * EVENT_COST or fit.cost == math.inf:
                fit, index = smaller, len(smaller.events)
            elif (
                fit.problem.assumed.has_input_noise
                and not event.carried
                and smaller.chi_square < fit.chi_square + SURELY_NEEDED
            ):
                fit = _among_rivals(fit, smaller, event.time)
        index = min(index, len(fit.events)) - 1  # a rival can stand in for several
    return fit


def _among_rivals(fit: Fit, others: Fit, time: float) -> Fit:
    """In strong input noise, a kernel's later corner can pass for the onset of the faint event at `time`."""
    problem, core, rival = fit.problem, fit.problem.assumed.responses.core, math.inf
    if any(abs(other.time - time) < core / 4 for other in others.events):
        return fit
    for start in problem.peaks(others.table):
        if abs(start - time) > core / LEAST_POINTS_A_CORE:
            trial = problem.fit([*others.events, Event(start)])
            rival = min(rival, max(trial.cost, fit.cost))
            if trial.cost < fit.cost:
                fit, time = trial, start
    if rival < fit.cost + EVENT_COST / 2:
        for event in fit.events:
            event.doubts |= Doubt.UNRESOLVED * (abs(event.time - time) < core / 4)
    return fit


def _with_one_more(fit: Fit, before: list[Event], since: float) -> Fit:
    """The cheapest of several starts, or the first that will do; `fit` itself if none is cheaper."""
    best = fit
    for number, guess in enumerate(_starts(fit, before, since)):
        if (trial := fit.problem.fit(guess)).cost < best.cost:
            best = trial
        if trial.is_within(FITS) or (not number and trial.cost < fit.chi_square / DECISIVE):
            break
    return best


def _starts(fit: Fit, before: list[Event], since: float) -> Iterator[list[Event]]:
    """Guesses with one more event: after what had fitted, anywhere, and by splitting one."""
    problem, events, core = fit.problem, fit.events, fit.problem.assumed.responses.core
    # These come first, since an earlier event's corner can fit a few rows as well as a new onset does.
    later = problem.peaks(as_table(before), since - core / 8)
    yield from ([*before, Event(time)] for time in later)
    anywhere = problem.peaks(fit.table)
    yield from ([*events, Event(time)] for time in anywhere if time not in later)
    half = (problem.assumed.burst_span / 2 or SPLIT_IN_CORES * core) / 2
    for event in reversed(events if anywhere else []):
        # A carried event's prior is a tangent, which can't tell one event from two.
        if not event.carried:
            others = [other for other in events if other is not event]
            yield [*others, Event(event.time - half), Event(event.time + half)]
