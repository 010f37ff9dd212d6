"""Solve for a kernel under a roughness penalty whose weight the data choose.

Few spikes fall at a kernel's start and in its tail, and an unpenalised spline goes wild there. The
penalty is the basis's Gaussian prior, and its weight is the one with the most evidence.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from temloop.model.records import Floats

# The penalty's weight varies along the kernel by at most the square of this.
MOST_ADAPTATION = 1e4


@dataclass(frozen=True, eq=False)
class Solution:
    coefficients: Floats
    information: Floats  # its square root: |information @ δ|² is χ² for a change of these alone
    others: Floats
    others_std: Floats
    evidence: float
    variance: float  # of a whitened row
    roughness: Floats  # the expected square of each term of the penalty


def _triangle(matrix: Floats) -> Floats:
    """R of the QR factorisation, by the routine that is twice as fast on tall matrices."""
    packed: Floats = linalg.lapack.dgeqrt(min(16, *matrix.shape), matrix)[0]
    return np.triu(packed[: matrix.shape[1]])


def solve(kernel: Floats, others: Floats, target: Floats, terms: Floats, weights: Floats | float) -> Solution:
    """Fit whitened columns: `kernel` under the penalty |weights·terms·c|², and `others` free of it."""
    scale = np.linalg.norm(others, axis=0)
    free = others.shape[1]
    triangle = _triangle(np.column_stack([others / scale, kernel, target]))
    prior = _triangle((terms.T * weights).T)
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
    coefficients = directions[:, : len(values)] @ (seen * values / (values**2 + penalty))
    spread = directions * np.sqrt(variance / (np.pad(values, (0, len(right) - len(values))) ** 2 + penalty))
    to_others = np.linalg.inv(triangle[:free, :free]) / scale[:, None]
    coupling = triangle[:free, free:-1]
    roughness = (terms @ coefficients) ** 2 + ((terms @ spread) ** 2).sum(axis=1)
    return Solution(
        coefficients,
        # Where no spike falls, adapted weights only repeat how smooth the fit has made the kernel. So its
        # errors are those under an even prior: any part may be as rough as the mean one.
        np.vstack([triangle[:, free:-1] / np.sqrt(variance), terms / np.sqrt(roughness.mean())]),
        to_others @ (triangle[:free, -1] - coupling @ coefficients),
        np.sqrt(variance * (to_others**2).sum(axis=1) + ((to_others @ coupling @ spread) ** 2).sum(axis=1)),
        float(evidences[best]),
        float(variance),
        roughness,
    )


def adapted_weights(roughness: Floats) -> Floats:
    """Relax the penalty where the kernel has shown a corner, and tighten it where it is smooth."""
    local = np.convolve(np.pad(roughness, 2, "edge"), np.array([1, 4, 6, 4, 1]) / 16, "valid")
    return np.asarray(1 / np.sqrt(local / local.max() + MOST_ADAPTATION**-2))
