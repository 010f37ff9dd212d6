"""Leave a window's first rows behind, so that each row informs the posterior once.

The joint QR factorisation of those rows orders its columns as ended events, carried events, nuisance state:

    ⎡ R_ee  R_ec  R_ex  z_e ⎤   dropped, which marginalises the events that no later row reaches
    ⎢ 0     R_cc  R_cx  z_c ⎥   the next window's square-root information prior of the carried events
    ⎣ 0     0     R_xx  z_x ⎦   the Kalman filter's update
"""

import math
from dataclasses import dataclass

import numpy as np

from temloop.decoder.arithmetic.posterior import Posterior, carried_prior, posterior_of
from temloop.decoder.arithmetic.whitened import joint_qr
from temloop.decoder.arithmetic.window import rows_reached
from temloop.decoder.events.judge import Judged
from temloop.decoder.events.problem import Problem
from temloop.decoder.events.search import MOST_EVENTS
from temloop.decoder.statuses import LEAST_FREEDOM, Doubt
from temloop.equations.rows import DOUBLED, MISSED, Estimates, Event, Rows, as_table, first_row_after
from temloop.model.records import Floats

# A window must have room for as many new events as it carries.
MOST_CARRIED = MOST_EVENTS // 2
NO_PRIOR = np.empty((0, 0))


@dataclass(slots=True)
class Marginalised:
    boundary: float  # the rows up to this time are left behind
    checked: float  # the open events explain the rows up to this time
    complete: Estimates  # the events whose cores have been left behind just now, to be reported
    ended: list[Event]
    open: list[Event]  # carried, or only seen ahead
    prior: Floats
    posterior: Posterior  # on the rows that were left


def boundary_of(problem: Problem, events: list[Event], end: float) -> float:
    """Up to the next event, or to the end of the last that the window holds whole.

    It is at least half a reach on, which bounds the work. Every row left has had the other half seen ahead.
    """
    responses, noticed, rows = problem.assumed.responses, problem.window.noticed, problem.window.rows
    ends, whole, next_row = rows["end"], -math.inf, math.inf
    for event in events:
        began = event.time + responses.onset
        first = first_row_after(rows, began)
        heard = float(ends[first]) if first < len(rows) else math.inf
        # An event on a few rows that run to the window's end may only stand in for one that is beginning.
        unfinished = 0 < len(rows) - first < 2 + LEAST_FREEDOM and ends[-1] > end - responses.core / 2
        if event.carried or (heard <= noticed + problem.assumed.burst_span and not unfinished):
            whole = max(whole, began + responses.reach)
        else:
            next_row = min(next_row, math.nextafter(heard, -math.inf))
    return min(max(min(whole, next_row), noticed + responses.reach / 2), end)


def marginalise(judged: Judged, boundary: float, end: float, components: int) -> Marginalised:
    """Leave the rows up to `boundary`, of those explained up to `end`. The state has so many components."""
    problem, events, posterior, prior = judged.problem, judged.events, judged.posterior, NO_PRIOR
    responses, rows, lead = problem.assumed.responses, problem.window.rows, problem.window.lead
    stop = max(first_row_after(rows, boundary), lead)
    last, passed = rows["end"][stop - 1] - responses.onset if stop else -math.inf, boundary - responses.onset
    reached = max(
        (index + 1 for index, each in enumerate(events) if each.carried or each.time < last), default=0
    )
    ended = max(reached - MOST_CARRIED, 0) if lead < len(rows) else reached
    while ended < reached and events[ended].time + responses.onset + responses.reach <= boundary:
        ended += 1
    if ended < len(events) or stop < len(rows):
        r, scale = joint_qr(problem.whitened, as_table(events[:reached]), stop)[1], problem.whitened.scale
        posterior = posterior_of(r, problem.regressors.mean, scale)
        if ended < reached:
            prior = carried_prior(r, ended, reached, problem.regressors, scale, components)

    complete = events[:ended] + [
        each for each in events[ended:reached] if each.time + responses.core <= passed
    ]
    given = as_table(each for each in complete if not each.reported)
    for event in complete:
        event.reported = True
    for slot, event in enumerate(events[ended:]):
        event.carried, event.doubts = slot < reached - ended, 0  # it is judged anew
        if event.carried:
            event.slot, event.anchor = slot, event.time
            event.past_rows += rows_reached(rows[lead:stop], event.time + responses.onset, responses.reach)
    # An event seen on too few rows to be checked is a poor first guess, so the next window finds it anew.
    kept = len(events)
    while kept > reached:
        first = first_row_after(rows, events[kept - 1].time + responses.onset)
        if len(rows) - first >= 2 + LEAST_FREEDOM:
            break
        kept, end = kept - 1, min(end, float(rows["end"][first - 1]) if first else -math.inf)
    # One spike can't tell an event's size, and the fit's can be any. The next long row is doubted instead.
    tails = [event for event in _finite(events[:ended]) if event.doubts != Doubt.LONE_SPIKE]
    tails = [event for event in tails if event.time < passed + responses.reach]
    return Marginalised(boundary, end, given, tails, _finite(events[ended:kept]), prior, posterior)


def _finite(events: list[Event]) -> list[Event]:
    return [event for event in events if math.isfinite(event.amplitude)]


def keep_faults(rows: Rows, cursor: int, stop: int, marked: Rows) -> tuple[int, int]:
    """Copy the faults of a window's live rows to the stream's, from `cursor` to `stop`.

    Returns how many of those were doubled, and how many missed.
    """
    place, doubled, missed = cursor, 0, 0
    stream = rows[: first_row_after(rows, marked["end"][-1])]
    keys = list(zip(stream["end"][cursor:].tolist(), stream["channel"][cursor:].tolist(), strict=True))
    for index, key in enumerate(zip(marked["end"].tolist(), marked["channel"].tolist(), strict=True)):
        place = cursor + keys.index(key, place - cursor)
        # The row after a second stamp starts earlier, even if only the stamp is left behind.
        if (shift := marked["start"][index] - rows["start"][place]) and place - rows["back"][place] < stop:
            rows["value"][place] += shift * rows["start_slope"][place]
            rows["start"][place], rows["exposure"][place] = marked["start"][index], marked["exposure"][index]
        if (fault := marked["fault"][index]) and place < stop:
            rows["fault"][place] = fault
            doubled, missed = (
                doubled + (fault == DOUBLED),
                missed + (fault == MISSED and not marked["assumed"][index]),
            )
        place += 1
    return int(doubled), int(missed)
