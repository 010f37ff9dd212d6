"""The least-squares problem round some events, for callers that are not compiled."""

from typing import NamedTuple

import numpy as np

from temloop.equations.algebra import cholesky, orthogonalise, solve_triangular, whiten
from temloop.equations.columns import columns_at
from temloop.equations.covariance import MOST_DENSE_ROWS, TIMING, add_own_errors, is_dense, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows, thinned
from temloop.model.records import Floats


class Tangent(NamedTuple):
    """`steps` and `variances` have a row for the amplitudes, and one for amplitude·time.

    gain, left: the χ² that the steps would remove, and what they would leave.
    """

    steps: Floats
    variances: Floats
    gain: float
    left: float


def manageable(rows: Rows, noise: Floats) -> Rows:
    """A copy, thinned if its covariance is dense."""
    return thinned(rows, MOST_DENSE_ROWS if is_dense(noise) else len(rows))


def tangent(responses: Responses, noise: Floats, whole: Rows, left: Rows, times: Floats) -> Tangent:
    """`left` are the `whole` rows with the events at `times`, and all others, subtracted."""
    factor = shared_noise(responses, whole, noise)
    add_own_errors(left, noise[TIMING], factor)
    cholesky(factor)
    columns = np.vstack([columns_at(responses.table, left, np.array(times), 1.0), left["value"]])
    whiten(factor, columns, 0)
    orthogonalise(columns, r := np.empty((len(columns), len(columns))))
    steps, covariance = np.empty(len(r) - 1), np.empty((len(r) - 1, len(r) - 1))
    solve_triangular(r, steps, covariance)
    gain, rest = float((r[:-1, -1] ** 2).sum()), float(r[-1, -1] ** 2)
    return Tangent(steps.reshape(2, -1), np.diag(covariance).reshape(2, -1), gain, rest)
