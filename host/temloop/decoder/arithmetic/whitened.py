"""One window as an ordinary least-squares problem in the events (aₖ, τₖ) and the nuisance state's change δx.

    ⎡ R_a        R_x  ⎤            ⎡ z − R_x·x̄            ⎤   the prior that marginalised rows left
    ⎢ 0          P^-½ ⎥ ⎡ a  ⎤  ≈  ⎢ 0                    ⎥   the Kalman filter's prior
    ⎣ L⁻¹·g(τ)   L⁻¹B ⎦ ⎣ δx ⎦     ⎣ L⁻¹(y − B·x̄ − tails) ⎦   the live rows, whose covariance is LLᵀ

A timing error counts by the signal's slope at its spike, so L is taken at a guess of the events.
"""

import math
from typing import NamedTuple

import numpy as np

from temloop.decoder.arithmetic.regressors import Regressors
from temloop.decoder.arithmetic.window import Window
from temloop.equations.algebra import cholesky, orthogonalise, whiten
from temloop.equations.columns import fill_column, predicted, subtract
from temloop.equations.covariance import add_own_errors, guess_slopes
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows
from temloop.model.compiled import compiled, lean
from temloop.model.records import Floats


class Whitened(NamedTuple):
    table: Floats
    rows: Rows  # their values are what the guessed events leave
    factor: Floats  # L
    prior: Floats
    columns: Floats  # those of δx, and last the right side
    origin: int  # the entry of row 0. The priors overwrite the lead rows' entries,
    head: int  # up to this
    scale: float
    guessed: bool  # whether some slopes were taken from the spike rate


@compiled
def weigh(
    responses: Responses,
    window: Window,
    regressors: Regressors,
    events: Estimates,
    scale: float,
    rough: bool,
    rows: Rows,
) -> Whitened:
    """With `rough`, the events may be incomplete, and slopes come from the spike rate where they are.

    `rows` is room for a copy of the window's. Numba is slow to recognise records that it made itself.
    """
    band, prior = window.band, window.prior
    places, mean, inverse, nuisance = regressors
    count, carried = len(places), len(prior)
    head = max(count + carried, window.lead)
    origin = head - window.lead
    columns, factor = np.zeros((count + 1, origin + len(rows))), np.empty(band.shape)
    for index in range(len(rows)):
        rows[index] = window.rows[index]
        row = rows[index]
        if row.integrates and 0 < row.carry < 1:
            row.carry = math.exp(responses.channels[row.channel].leak * (row.start - row.end) / scale)
        row.variance += nuisance[count, index]
        for column in range(1, count):
            columns[column, origin + index] = nuisance[column, index]
            row.value -= nuisance[column, index] * mean[column]
        for place in range(band.shape[1]):
            factor[index, place] = band[index, place]
    subtract(responses, rows, window.tails, scale, True)
    for index in range(len(rows)):
        rows[index].target = rows[index].value
    subtract(responses, rows, events, scale, False)
    for index in range(len(rows)):
        columns[0, origin + index], columns[count, origin + index] = rows[index].by_scale, rows[index].target
    guessed = rough and guess_slopes(rows, window.timing)
    add_own_errors(rows, window.timing, factor)
    cholesky(factor)
    whiten(factor, columns, origin)
    for entry in range(head):
        right = prior[entry, -1] if entry < carried else 0.0
        for column in range(count):
            if entry < carried:
                columns[column, entry] = prior[entry, carried + places[column]]
                right -= columns[column, entry] * mean[column]
            else:
                columns[column, entry] = inverse[column, entry - carried] if entry < carried + count else 0.0
        # The scale's change counts from `scale`, which need not be its mean.
        columns[count, entry] = right - columns[0, entry] * (scale - 1 - mean[0])
    return Whitened(responses.table, rows, factor, prior, columns, origin, head, scale, guessed)


@lean
def fill_events(problem: Whitened, events: Estimates, columns: Floats, derivatives: bool) -> None:
    """Write each event's whitened column, or with `derivatives` two: its own, and its derivative by time."""
    prior, step = problem.prior, 1 + derivatives
    for index in range(len(events)):
        own, time = step * index, events[index].time
        fill_column(
            problem.table, problem.rows, time, problem.scale, columns, own, own + step - 1, problem.origin
        )
    whiten(problem.factor, columns[: step * len(events)], problem.origin)
    for index in range(len(events)):
        event = events[index]
        for entry in range(problem.head):
            size = rate = 0.0
            if event.carried and entry < len(prior):
                rate = prior[entry, 2 * event.slot + 1]
                size = prior[entry, 2 * event.slot] + rate * (event.time - event.anchor)
            columns[step * index + step - 1, entry] = rate
            columns[step * index, entry] = size


@compiled
def joint_qr(problem: Whitened, events: Estimates, stop: int) -> tuple[Floats, Floats]:
    """Q and R of each event's two columns, δx's and the right side, on the rows before `stop`.

    With no events, Q is the *nuisance basis*.
    """
    count, known = 2 * len(events), problem.columns
    q, r = (
        np.empty((count + len(known), problem.origin + stop)),
        np.empty((count + len(known), count + len(known))),
    )
    if count:
        fill_events(problem, events, q, True)
    for column in range(len(known)):
        for entry in range(q.shape[1]):
            q[count + column, entry] = known[column, entry]
    orthogonalise(q, r)
    return q, r


@compiled
def residuals(responses: Responses, problem: Whitened, events: Estimates, stop: int) -> Floats:
    """What the events leave of each row before `stop`, in levels and not whitened."""
    left = np.empty(stop)
    for index in range(stop):
        row = problem.rows[index]
        left[index] = (row.target - predicted(responses, row, events, problem.scale)) / row.level
    return left
