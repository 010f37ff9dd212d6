"""What follows if one row has a free error e, beside its noise.

With c that row's whitened unit column and c⊥ = (I − QQᵀ)·c, the best e is c⊥ᵀy / c⊥ᵀc⊥. It takes e·c⊥ᵀy from
χ², and shifts the other unknowns by −e·R⁻¹Qᵀc.
"""

import math

import numpy as np

from temloop.decoder.arithmetic.whitened import Whitened
from temloop.decoder.arithmetic.window import LONG_ROW_IN_CORES
from temloop.equations.algebra import inner_product, project_out, solve_triangular, whiten
from temloop.equations.rows import Estimates
from temloop.model.compiled import compiled
from temloop.model.records import Floats

# A long row is odd from this many deviations.
ODD_ROW = 2.0


@compiled
def outlier(problem: Whitened, q: Floats, row: int) -> tuple[float, float, Floats]:
    """e, what it takes from χ², and Qᵀc. `q` is from `joint_qr`."""
    column, components = np.zeros((1, q.shape[1])), np.empty(len(q))
    column[0, problem.origin + row] = 1.0
    whiten(problem.factor, column, problem.origin)
    for along in range(len(q)):
        components[along] = inner_product(column, 0, q, along)
    project_out(column, q)
    match = inner_product(column, 0, q, len(q) - 1)
    error = match / (inner_product(column, 0, column, 0) + 1e-300)
    return error, error * match, components


@compiled
def allow_for_hidden_pairs(events: Estimates, problem: Whitened, q: Floats, r: Floats, core: float) -> None:
    """A pair of opposite signs can fire nothing, and leave its charge in the long row before the next event.

    That row weighs most in the event's time. If it is a little odd, the events' variances grow by the square
    of their shift without it. A stream's first row only assumes the charge that it began with, so its error
    always counts, with its variance 1/c⊥ᵀc⊥. `r` is used up.
    """
    size = len(r) - 1
    for index in range(problem.head - problem.origin, len(problem.rows)):
        row = problem.rows[index]
        if row.fault or not row.spans or row.end - row.start < LONG_ROW_IN_CORES * core:
            continue
        error, gain, components = outlier(problem, q, index)
        if gain > ODD_ROW**2 or (row.assumed and gain > 0):
            error *= math.sqrt(1 + row.assumed / gain)
            shifts = np.empty(size)
            for place in range(size):
                r[place, size] = error * components[place]
            solve_triangular(r, shifts, np.empty((size, size)))
            for place in range(len(events)):
                events[place].amplitude_variance += shifts[2 * place] ** 2
                events[place].time_variance += (shifts[2 * place + 1] / events[place].amplitude) ** 2
