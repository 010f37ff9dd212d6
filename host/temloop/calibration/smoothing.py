"""Solve for a kernel under a roughness penalty whose weight the data choose.

Few spikes fall at a kernel's start and in its tail, and an unpenalised spline goes wild there. The
penalty is a Gaussian prior on the third derivative, and its weight is the one with the most evidence.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from temloop.calibration.regression import clamped
from temloop.model.kernels import SPLINE_DEGREE
from temloop.model.records import Floats

# The kernel starts at zero, and ends with its slope and curvature at zero too.
FREE = slice(1, -3)
KNOT_GROWTH = 1.2
MOST_TAIL_KNOTS = 80
FIRST_KNOTS = 2.0 ** -np.arange(4, 0, -1)
# The penalty's weight varies along the kernel by at most the square of this.
MOST_ADAPTATION = 1e4


@dataclass(frozen=True, eq=False)
class Solution:
    coefficients: Floats
    others: Floats
    others_std: Floats
    evidence: float
    variance: float  # of a whitened row
    roughness: Floats  # the expected square of each term of the penalty


def place_knots(start: float, body_end: float, end: float, step: float, widest: float) -> Floats:
    """Close at the start, where a kernel may have a corner; even over the body; ever wider in the tail."""
    knots = [
        start,
        *(start + step * FIRST_KNOTS),
        *np.arange(start + step, max(body_end, start + 2 * step), step),
    ]
    while knots[-1] < end:
        step = min(step * KNOT_GROWTH, max(widest, (end - start) / MOST_TAIL_KNOTS))
        knots.append(knots[-1] + step)
    return np.array(knots)


def roughness_terms(knots: Floats) -> Floats:
    """The third derivative times the cube of the knot spacing, for each free coefficient."""
    count = len(knots) + SPLINE_DEGREE - 1
    third = BSpline(clamped(knots), np.eye(count)[:, FREE], SPLINE_DEGREE)(knots, 3)
    spacing = np.gradient(knots)
    # The close knots at the start are held as stiffly as the body's, until the data show a corner.
    first = len(FIRST_KNOTS) + 2
    scale = np.append(np.maximum(spacing[:first], spacing[first]), spacing[first:])
    return np.asarray(third * (scale**2.5 * spacing**0.5)[:, None])


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, "r"))


def solve(kernel: Floats, others: Floats, target: Floats, terms: Floats, weights: Floats) -> Solution:
    """Fit whitened columns: `kernel` under the penalty |weights·terms·c|², and `others` free of it."""
    scale = np.linalg.norm(others, axis=0)
    free = others.shape[1]
    triangle = _triangle(np.column_stack([others / scale, kernel[:, FREE], target]))
    prior = _triangle(terms * weights[:, None])
    from_prior = linalg.solve_triangular(prior, np.eye(len(prior)))
    left, values, right = np.linalg.svd(triangle[free:, free:-1] @ from_prior)
    seen = left.T @ triangle[free:, -1]
    seen, unexplained = seen[: len(values)], float((seen[len(values) :] ** 2).sum())
    penalties = values[0] ** 2 * np.logspace(-26, 0, 105)[:, None]
    costs = unexplained + (seen**2 * penalties / (values**2 + penalties)).sum(axis=1) + 1e-300
    spare = len(target) - free
    evidences = -(spare * np.log(costs) + np.log1p(values**2 / penalties).sum(axis=1)) / 2
    best = int(evidences.argmax())
    penalty, variance = penalties[best, 0], costs[best] / spare
    directions = from_prior @ right.T
    coefficients = np.zeros(kernel.shape[1])
    coefficients[FREE] = directions[:, : len(values)] @ (seen * values / (values**2 + penalty))
    spread = directions * np.sqrt(variance / (np.pad(values, (0, len(right) - len(values))) ** 2 + penalty))
    to_others = np.linalg.inv(triangle[:free, :free]) / scale[:, None]
    coupling = triangle[:free, free:-1]
    return Solution(
        coefficients,
        to_others @ (triangle[:free, -1] - coupling @ coefficients[FREE]),
        np.sqrt(variance * (to_others**2).sum(axis=1) + ((to_others @ coupling @ spread) ** 2).sum(axis=1)),
        float(evidences[best]),
        float(variance),
        (terms @ coefficients[FREE]) ** 2 + ((terms @ spread) ** 2).sum(axis=1),
    )


def adapted_weights(roughness: Floats) -> Floats:
    """Relax the penalty where the kernel has shown a corner, and tighten it where it is smooth."""
    local = np.convolve(np.pad(roughness, 2, "edge"), np.array([1, 4, 6, 4, 1]) / 16, "valid")
    return np.asarray(1 / np.sqrt(local / local.max() + MOST_ADAPTATION**-2))
