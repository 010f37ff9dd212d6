"""Split the residuals into the model's four noises, by maximum likelihood, and whiten by them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from temloop.equations.covariance import covariance
from temloop.equations.rows import Model, Rows
from temloop.model.records import Floats

# Rows in different blocks count as independent, which keeps the work linear.
BLOCK = 64
MOST_BLOCKS = 64
TIMING, LEVEL, WANDER, INPUT = range(4)
# Input noise slows the decoder, so it must raise the log-likelihood by this much for each block.
INPUT_EVIDENCE = 2.0
LEAST_LEVEL = 1e-9


@dataclass(frozen=True, eq=False)
class Sources:
    """The covariance that a unit of each noise gives each block of rows: [noise, block, row, row]."""

    parts: Floats
    count: int

    def whitener(self, variances: Floats) -> Floats:
        factors = np.linalg.cholesky(_total(self.parts, variances, self.count))
        return np.array([linalg.solve_triangular(factor, np.eye(BLOCK), lower=True) for factor in factors])


def whitened(whitener: Floats, columns: Floats) -> Floats:
    return np.asarray(whitener @ _blocks(columns)).reshape(-1, columns.shape[1])[: len(columns)]


def _blocks(columns: Floats) -> Floats:
    return np.pad(columns, ((0, -len(columns) % BLOCK), (0, 0))).reshape(-1, BLOCK, columns.shape[1])


def _total(parts: Floats, variances: Floats, count: int) -> Floats:
    total = np.tensordot(variances, parts[: len(variances)], 1)
    diagonal = np.einsum("bii->bi", total)
    diagonal *= 1 + 1e-12
    diagonal += np.where(np.arange(diagonal.size) < count, LEAST_LEVEL**2, 1.0).reshape(diagonal.shape)
    return total


def sources(rows: Rows, noisy: Model | None) -> Sources:
    """`noisy` is the channel with an input noise of 1, or None to leave that noise out."""
    parts = np.zeros((INPUT + (noisy is not None), -(-len(rows) // BLOCK), BLOCK, BLOCK))
    for block, first in enumerate(range(0, len(rows), BLOCK)):
        own = rows[first : first + BLOCK].copy()
        own["variance"] = own["jitter"] = 0
        index = np.arange(len(own))
        at_start = own["carry"] * own["start_slope"]
        shared = -(own["back"][1:] > 0).astype(float) * at_start[1:] * own["end_slope"][:-1]
        timing, level, wander = parts[:INPUT, block]
        timing[index, index] = own["end_slope"] ** 2 + at_start**2
        timing[index[1:], index[:-1]] = timing[index[:-1], index[1:]] = shared
        level[index, index] = 1
        wander[index, index] = (own["end"] - own["start"]) ** 2
        if noisy is not None:
            row, column = np.tril_indices(len(own))
            band = covariance(noisy, own)
            parts[INPUT, block, row, column] = parts[INPUT, block, column, row] = band[row, row - column]
    return Sources(parts, len(rows))


def _likeliest(parts: Floats, residual: Floats, least_timing: float) -> tuple[Floats, float]:
    """The variances, and minus their log-likelihood."""
    vectors = _blocks(residual[:, None])
    typical = np.array([np.median(np.einsum("bii->bi", part).ravel()[: len(residual)]) for part in parts])
    unit = np.maximum(np.median(residual**2), LEAST_LEVEL**2) / np.where(typical > 0, typical, np.inf)

    def cost(logs: Floats) -> tuple[float, Floats]:
        variances = unit * np.exp(logs)
        total = _total(parts, variances, len(residual))
        inverse = np.linalg.inv(total)
        weighted = inverse @ vectors
        gradient = np.tensordot(parts, inverse - weighted @ weighted.mT, 3) * variances
        return (np.linalg.slogdet(total)[1].sum() + (vectors * weighted).sum()) / len(
            residual
        ), gradient / len(residual)

    floor = np.log(max(least_timing / unit[TIMING], 1e-10))
    bounds = [(floor, max(floor, 8.0)), *[(-23.0, 8.0)] * (len(parts) - 1)]
    start = np.array([max(floor, -1.0), -2.0, -6.0, -2.0])[: len(parts)]
    best = optimize.minimize(
        cost, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"gtol": 1e-3, "maxfun": 40}
    )
    return unit * np.exp(best.x), best.fun * len(residual) / 2


def likeliest_variances(noise: Sources, residual: Floats, tick: float) -> Floats:
    """One variance a source. The timing's includes the tick's; input noise is left out unless it is plain."""
    parts, residual = noise.parts[:, :MOST_BLOCKS], residual[: MOST_BLOCKS * BLOCK]
    plain, cost = _likeliest(parts[:INPUT], residual, tick**2 / 12)
    if len(parts) > INPUT:
        full, lower_cost = _likeliest(parts, residual, tick**2 / 12)
        if cost - lower_cost > INPUT_EVIDENCE * parts.shape[1]:
            return full
    return plain
