"""The compiled loop for *plain* windows: those that no event, or one clear event, fits at the first try.

It calls the same arithmetic as `events/tracker.py`, in the same order, and searches for nothing: a window
that doesn't pass the `Gate` is handed back with all state as it was. A plain window is left behind up to its
event's reach, so nothing is carried from it to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.arithmetic.activity import first_active, first_guess
from temloop.decoder.arithmetic.cusum import ResidualLog, count_rows, log_residuals
from temloop.decoder.arithmetic.fit import is_within, refine, weights_suit
from temloop.decoder.arithmetic.kalman import (
    COMPONENT,
    COSINE,
    State,
    copy_state,
    look_for_hum,
    predict,
    update,
)
from temloop.decoder.arithmetic.outliers import allow_for_hidden_pairs
from temloop.decoder.arithmetic.posterior import posterior_of, set_error_bars
from temloop.decoder.arithmetic.regressors import regressors_of
from temloop.decoder.arithmetic.scan import scan
from temloop.decoder.arithmetic.silence import unheard
from temloop.decoder.arithmetic.whitened import joint_qr, weigh
from temloop.decoder.arithmetic.window import Stream, Window, open_window, rows_reached
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, ROW, Estimates, Event, Rows, first_row_after
from temloop.model.compiled import compiled, inner
from temloop.model.records import Floats
from temloop.model.table import blank, unfilled

# Why the loop stopped.
NEEDS_ROWS, HANDED_BACK, NOISE_DUE, FULL = range(4)
# Hum or an offset can make a row active that begins no event, so a few are tried.
MOST_GUESSES = 3


class Gate(NamedTuple):
    """What makes a window plain. `events/gate.py` takes each figure from the rule that it stands for."""

    enough: float  # χ² within this many deviations passes,
    fits: float  # and within this many, if
    least_gain: float  # no further event would gain this much
    sign: int
    least_amplitude: float
    least_significance: float  # amplitude² over its variance
    most_time_variance: float
    least_rows: int
    most_scale: float
    doubted: float  # see `open_window`
    not_before: float  # an event that begins sooner has a doubtful neighbour
    look_until: int  # absent tones are looked for up to this count of windows,
    look_every: int  # and then in one of so many


class Position(NamedTuple):
    cursor: int  # the first row that hasn't been marginalised
    boundary: float  # the rows up to this time have been
    checked: float  # the events so far explain the rows up to this time
    windows: int
    time: float  # of the nuisance state
    lag: float  # from an event's time to its first active row's end, as last seen
    tails: int  # the count of past events


@compiled
def decode_plain(
    responses: Responses,
    gate: Gate,
    stream: Stream,
    position: Position,
    state: State,
    variances: Floats,
    log: ResidualLog,
    past: Estimates,
) -> tuple[Position, int]:
    """Go on while windows are plain, adding their events to `past` until it is full."""
    cursor, boundary, checked, windows, time, lag, tails = position
    rows, core, size, outcome = stream.rows, responses.core, len(state.components), NEEDS_ROWS
    guess, fitted, no_prior, scratch = blank(1, EVENT), blank(1, EVENT), np.empty((0, 0)), np.empty((2, size))
    now = State(unfilled(size, COMPONENT), np.empty((size, size)))
    without_hum = State(unfilled(size, COMPONENT), np.empty((size, size)))
    shortened = False
    while cursor < len(rows) and outcome == NEEDS_ROWS:
        count, noticed, leaves, end, needed = _next_window(
            responses, rows[cursor:], checked, past[:tails], state, lag, guess
        )
        if stream.horizon <= needed:
            break
        end, previous = leaves if shortened else end, past[tails - 1].time if tails else -math.inf

        copy_state(state, now)
        predict(now, noticed - time if windows else 0.0)
        window = open_window(
            responses,
            stream,
            cursor,
            past[:tails],
            no_prior,
            variances,
            now.covariance[0, 0],
            noticed,
            end,
            gate.doubted,
            previous,
        )
        wary, stop = windows < gate.look_until, len(window.rows)
        looking = state.components[size - 1].role >= COSINE and (wary or not windows % gate.look_every)
        if looking:
            look_for_hum(now, without_hum, scratch)
        regressors = regressors_of(responses, window.rows, noticed, without_hum if looking else now, False)

        events, freedom, scale = fitted[:count], stop - window.lead - 2 * count, 1 + regressors.mean[0]
        fitted[0], room, rough = guess[0], unfilled(stop, ROW), True
        while True:
            problem = weigh(responses, window, regressors, events, scale, rough, room)
            chi_square = refine(problem, joint_qr(problem, guess[:0], stop)[0], events, core)[0]
            enough = is_within(chi_square, freedom, gate.enough)
            suits = enough and not problem.guessed and weights_suit(events, guess, core)
            if suits or not rough:
                break
            rough = False
        passes = enough or (is_within(chi_square, freedom, gate.fits) and not wary)
        # The next event may have begun too faintly to be active, in rows that this one doesn't need.
        shortened = not passes and count > 0 and first_row_after(window.rows, leaves) < stop
        if shortened:
            continue
        outcome = HANDED_BACK
        if window.near_gap or not passes:
            break
        live = problem.rows[window.lead :]
        if unheard(responses, live, events, window.tails, window.heard_from, window.heard_until):
            break
        q, r = joint_qr(problem, events, stop)
        if not enough and len(scan(responses, problem, q, window.earliest, gate.sign, gate.least_gain)[0]):
            break

        if looking:
            regressors = regressors_of(responses, window.rows, noticed, now, True)
            problem = weigh(responses, window, regressors, events, scale, False, room)
            q, r = joint_qr(problem, events, stop)
        posterior = posterior_of(r, regressors.mean, scale)
        if count:
            mean, event = set_error_bars(events, posterior, now, regressors), events[0]
            allow_for_hidden_pairs(events, problem, q, r, core)
            if not (
                _is_clear(responses, gate, window, event, previous)
                and abs(posterior.mean[2]) < gate.most_scale
            ):
                break
            event.time, event.amplitude, event.crowding = event.time + mean[1] / mean[0], mean[0], 1.0
            past[tails], tails, lag = event, tails + 1, noticed - event.time
        log_residuals(log, responses, problem, regressors, events, posterior.mean, chi_square, freedom)

        left = max(first_row_after(window.rows, leaves), window.lead)
        if left < stop:
            posterior = posterior_of(joint_qr(problem, events, left)[1], regressors.mean, scale)
        update(now, regressors.places, posterior.mean, posterior.covariance)
        copy_state(now, state)
        passed = first_row_after(rows[cursor:], leaves)
        cursor, boundary, checked, windows, time = cursor + passed, leaves, end, windows + 1, noticed
        is_due = count_rows(log.cusum, passed, variances)
        outcome = NOISE_DUE if is_due else FULL if tails == len(past) else NEEDS_ROWS
    return Position(cursor, boundary, checked, windows, time, lag, tails), outcome


@compiled
def _next_window(
    responses: Responses,
    rows: Rows,
    checked: float,
    tails: Estimates,
    state: State,
    lag: float,
    guess: Estimates,
) -> tuple[int, float, float, float, float]:
    """The count of its events, whose `guess` is written; and four times.

    They are when it is noticed, up to when it is left behind, its end, and up to when rows were looked at.
    """
    onset, reach, scale = responses.onset, responses.reach, 1 + state.components[0].value
    idle = rows[0].end + reach
    ahead, active, needed = (
        rows[: first_row_after(rows, idle + reach)],
        first_row_after(rows, checked),
        idle + reach,
    )
    for _ in range(MOST_GUESSES):
        active = first_active(responses, ahead, active, tails, guess[:0], state)
        if active == len(ahead):
            break
        noticed = rows[active].end
        time, amplitude, has_converged = first_guess(
            responses, rows, active, tails, guess[:0], noticed - lag, scale
        )
        began, end, active = time + onset, noticed + reach, active + 1
        if not (has_converged and began < noticed):
            needed = max(needed, end)
        elif noticed > idle:
            # The window is idle, and stops short of the event.
            before = max(began - responses.core / 4, rows[0].end)
            return 0, idle, min(idle + reach / 2, before), before, end
        else:
            guess[0].time, guess[0].amplitude, leaves = (
                time,
                amplitude,
                max(began + reach, noticed + reach / 2),
            )
            # Rows past the event's reach help its fit, unless the next event has begun in them.
            ahead = rows[: first_row_after(rows, end)]
            is_last = first_active(
                responses, ahead, first_row_after(rows, leaves), tails, guess, state
            ) == len(ahead)
            return 1, noticed, leaves, end if is_last else leaves, end
    return 0, idle, idle + reach / 2, idle + reach, needed


@inner
def _is_clear(responses: Responses, gate: Gate, window: Window, event: Event, previous: float) -> bool:
    began = event.time + responses.onset
    return (
        max(window.earliest, gate.not_before) <= began < window.noticed
        and event.time >= previous + responses.reach
        and rows_reached(window.rows[window.lead :], began, responses.reach) >= gate.least_rows
        and abs(event.amplitude) >= gate.least_amplitude
        and event.amplitude * gate.sign >= 0
        and event.amplitude**2 > gate.least_significance * event.amplitude_variance
        and event.time_variance < gate.most_time_variance
    )
