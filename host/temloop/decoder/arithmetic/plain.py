"""The compiled loop for *plain* windows: those that no event, or one clear event, fits at the first try.

It calls the same arithmetic as `events/tracker.py`, in the same order, and decides nothing: a window that
doesn't pass the `Gate` is handed back with all state as it was. A plain window ends with its event's reach,
so nothing is carried from it to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.arithmetic.activity import first_active, first_guess
from temloop.decoder.arithmetic.cusum import KEPT, ResidualLog, count_rows, log_residuals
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
from temloop.decoder.arithmetic.window import Stream, open_window, rows_reached
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, Estimates, first_row_after
from temloop.model.compiled import compiled
from temloop.model.records import Floats
from temloop.model.table import blank, unfilled

# Why the loop stopped.
NEEDS_ROWS, HANDED_BACK, NOISE_DUE, FULL = range(4)
# Hum or an offset can make a row active that begins no event, so a few are tried.
MOST_GUESSES = 3


class Gate(NamedTuple):
    """What makes a window plain. `events/gate.py` takes each figure from the rule that it stands for."""

    explained: float  # the share of its rows that a first guess must explain
    enough: float  # χ² within this many deviations passes,
    fits: float  # and within this many, if
    least_gain: float  # no further event would gain this much
    sign: int
    least_amplitude: float
    least_significance: float  # amplitude² over its variance
    most_time_variance: float
    least_rows: int
    most_scale: float
    piled_up: float  # from this share on, pairs may be hidden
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
    piled_up: float  # the share of recent windows that held more events than a burst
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
    cursor, boundary, checked, windows, time, lag, piled_up, tails = position
    rows, onset, core, reach = stream.rows, responses.onset, responses.core, responses.reach
    size, guess, no_prior = len(state.components), blank(1, EVENT), np.empty((0, 0))
    now = State(unfilled(size, COMPONENT), np.empty((size, size)))
    without_hum, scratch = State(unfilled(size, COMPONENT), np.empty((size, size))), np.empty((2, size))
    has_tones, none, outcome = state.components[size - 1].role >= COSINE, guess[:0], NEEDS_ROWS
    while cursor < len(rows):
        # With no event in its first reach, a window is idle, and looks half a reach past its boundary.
        noticed, count, scale = rows[cursor].end + reach, 0, 1 + state.components[0].value
        end = needed = noticed + reach
        ahead, active = rows[cursor : first_row_after(rows, end)], first_row_after(rows, checked) - cursor
        for _ in range(MOST_GUESSES):
            active = first_active(responses, ahead, max(active, 0), past[:tails], none, state)
            if active == len(ahead):
                break
            heard = ahead[active].end
            at, amplitude, explained = first_guess(
                responses, rows[cursor:], active, past[:tails], none, heard - lag, scale
            )
            needed = max(end, heard + reach)
            if explained > gate.explained and at + onset < heard:
                if heard <= noticed:
                    guess[0].time, guess[0].amplitude, noticed, count = at, amplitude, heard, 1
                    end = max(at + onset + reach, heard + reach / 2)
                else:
                    end = max(at + onset - core / 4, rows[cursor].end)
                needed = heard + reach
                break
            active += 1
        if stream.horizon <= needed:
            break
        outcome, leaves = HANDED_BACK, end if count else min(noticed + reach / 2, end)
        copy_state(state, now)
        predict(now, noticed - time if windows else 0.0)
        previous = past[tails - 1].time if tails else -math.inf
        window = open_window(
            responses, stream, cursor, past[:tails], no_prior, variances, noticed, end, gate.doubted, previous
        )
        if window.near_gap:
            break
        wary, stop = windows < gate.look_until, len(window.rows)
        looking = has_tones and (wary or not windows % gate.look_every)
        if looking:
            look_for_hum(now, without_hum, scratch)
        regressors = regressors_of(responses, window.rows, noticed, without_hum if looking else now, False)
        events, freedom, scale, rough = (
            guess[:count],
            stop - window.lead - 2 * count,
            1 + regressors.mean[0],
            True,
        )
        while True:
            problem, before = weigh(responses, window, regressors, events, scale, rough), events
            events, chi_square, _ = refine(problem, joint_qr(problem, none, stop)[0], before, core)
            enough = is_within(chi_square, freedom, gate.enough)
            if not rough or (enough and not problem.guessed and weights_suit(events, before, core)):
                break
            rough = False
        if not (enough or (is_within(chi_square, freedom, gate.fits) and not wary)):
            break
        if unheard(responses, problem.rows[window.lead :], events, window.heard_from, window.heard_until):
            break
        q, r = joint_qr(problem, events, stop)
        if not enough and len(scan(responses, problem, q, window.earliest, gate.sign, gate.least_gain)[0]):
            break
        if looking:
            regressors = regressors_of(responses, window.rows, noticed, now, True)
            problem = weigh(responses, window, regressors, events, scale, False)
            q, r = joint_qr(problem, events, stop)
        posterior = posterior_of(r, regressors.mean, scale)
        if count:
            mean, event = set_error_bars(events, posterior, now, regressors), events[0]
            if piled_up > gate.piled_up:
                allow_for_hidden_pairs(events, problem, q, r, core)
            began = event.time + onset
            if not (
                max(window.earliest, gate.not_before) <= began < noticed
                and event.time >= previous + reach
                and rows_reached(window.rows[window.lead :], began, reach) >= gate.least_rows
                and abs(event.amplitude) >= gate.least_amplitude
                and event.amplitude * gate.sign >= 0
                and event.amplitude**2 > gate.least_significance * event.amplitude_variance
                and event.time_variance < gate.most_time_variance
                and math.fabs(posterior.mean[2]) < gate.most_scale
            ):
                break
            event.time, event.amplitude, event.crowding = event.time + mean[1] / mean[0], mean[0], 1.0
            past[tails], tails, lag = event, tails + 1, lag + (noticed - event.time - lag) / 4
            piled_up -= piled_up / KEPT
        log_residuals(log, problem, regressors, events, posterior.mean, chi_square, freedom)
        if leaves < end:
            stop = max(first_row_after(window.rows, leaves), window.lead)
            posterior = posterior_of(joint_qr(problem, none, stop)[1], regressors.mean, scale)
        update(now, regressors.places, posterior.mean, posterior.covariance)
        copy_state(now, state)
        passed = first_row_after(rows, leaves) - cursor
        cursor, boundary, checked, windows, time = cursor + passed, leaves, end, windows + 1, noticed
        outcome = (
            NOISE_DUE
            if count_rows(log.cusum, passed, variances)
            else FULL
            if tails == len(past)
            else NEEDS_ROWS
        )
        if outcome != NEEDS_ROWS:
            break
    return Position(cursor, boundary, checked, windows, time, lag, piled_up, tails), outcome
