"""Estimate the noises' variances θ from residuals r, by restricted maximum likelihood (REML).

With the covariance C = C₀ + Σ θₖCₖ, and fitted columns A, it minimises over θ ≥ 0

    ln|C| + ln|AᵀC⁻¹A| + rᵀPr,    where P = C⁻¹ − C⁻¹A(AᵀC⁻¹A)⁻¹AᵀC⁻¹.

Each step of Fisher scoring has the information tr(PCₖPCₗ) and the score rᵀPCₖPr − tr(PCₖ).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from temloop.equations.covariance import INPUT, SHAPE, TIMING, add_own_errors, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.model.records import Floats, Mask

# Rows in different blocks count as independent, which keeps the work linear.
BLOCK = 48
MOST_ROUNDS = 12
# Twice the log-likelihood that a step must gain, and that a noise must add to be kept: 3.5 deviations.
SETTLED, EVIDENCE = 0.3, 12.0


class Excerpt(NamedTuple):
    """Neighbouring rows, what a fit left of them, and an orthonormal basis of what it could take."""

    rows: Rows
    residuals: Floats
    fitted: Floats


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each block's covariance is `fixed` + Σ variance·part. Short ones are padded with unit rows."""

    fixed: Floats  # [block, row, row]
    parts: Floats  # [noise, block, row, row]
    real: Mask  # [block, row]

    @classmethod
    def of(cls, responses: Responses, groups: Sequence[Rows]) -> Self:
        """The rows have their slopes, and their values still hold their events."""
        size = max(map(len, groups))
        bands = np.zeros((1 + SHAPE + 1, len(groups), size, size))
        for block, rows in enumerate(groups):
            bare = rows.copy()
            for name in ("variance", "jitter", "start_variance", "end_variance", "fault"):
                bare[name] = 0
            add_own_errors(rows, 0.0, bands[-1, block])
            add_own_errors(bare, 1.0, bands[TIMING, block])
            for noise, unit in enumerate(np.eye(SHAPE + 1)):
                if noise != TIMING and (noise != INPUT or len(responses.input_noise)):
                    band = shared_noise(responses, bare, unit)
                    bands[noise, block, : len(band), size - band.shape[1] :] = band
        real = np.arange(size) < np.array([len(rows) for rows in groups])[:, None]
        bands[-1, :, :, -1] += ~real
        row, column = np.indices((size, size))
        places = np.maximum(row, column) * size + size - 1 - np.abs(row - column)
        whole = bands.reshape(len(bands), len(groups), -1).take(places, axis=2)
        return cls(whole[-1], whole[:-1], real)

    def padded(self, columns: Sequence[Floats]) -> Floats:
        """Each block's columns as one array, [block, row, column]."""
        whole = np.zeros((*self.real.shape, max(1, *(each.shape[1] for each in columns))))
        for block, each in zip(whole, columns, strict=True):
            block[: len(each), : each.shape[1]] = each
        return whole

    def typical_variance(self, variances: Floats) -> float:
        return float(np.median(np.einsum("bii->bi", self._total(variances))[self.real]))

    def whitener(self, variances: Floats) -> Floats:
        from scipy.linalg import lapack

        total = self._total(variances)
        np.einsum("bii->bi", total)[:] *= 1 + 1e-12
        factors, inverses = np.linalg.cholesky(total), np.empty_like(total)
        for factor, inverse in zip(factors, inverses, strict=True):
            inverse[:] = lapack.dtrtri(factor, lower=True)[0]
        return inverses

    def _total(self, variances: Floats) -> Floats:
        return self.fixed + np.tensordot(variances, self.parts, 1)


class Likelihood:
    """Of residuals from which each block's `fitted` columns may have been taken. Both are `padded`."""

    def __init__(self, blocks: Blocks, residual: Floats, fitted: Floats | None = None) -> None:
        self.blocks, self._residual, self._fitted = blocks, residual, fitted

    @classmethod
    def of(cls, responses: Responses, excerpts: Sequence[Excerpt]) -> Self:
        blocks = Blocks.of(responses, [each.rows for each in excerpts])
        residuals = blocks.padded([each.residuals[:, None] for each in excerpts])
        return cls(blocks, residuals, blocks.padded([each.fitted for each in excerpts]))

    def cost(self, variances: Floats) -> float:
        """Minus twice the log-likelihood."""
        return self._projected(variances)[1]

    def best(self, start: Floats, free: Mask) -> Floats:
        """The likeliest variances, by Fisher scoring. Those that aren't `free` stay as in `start`.

        So do input noise and the shape's error, unless the residuals clearly ask for another variance. The
        fitted events take up most of both, and with either the covariance is dense and slow.
        """
        smooth = np.isin(np.arange(len(free)), (INPUT, SHAPE))
        variances, cost = self._scored(start, free & ~smooth)
        if (free & smooth).any():
            freest, least = self._scored(variances, free)
            if least + EVIDENCE > cost:
                return variances
            for held in (SHAPE, INPUT) if free[INPUT] else ():
                others = np.arange(len(free)) != held
                simpler, cost = self._scored(np.where(others, freest, start), free & others)
                if cost < least + EVIDENCE:
                    return simpler
            return freest
        return variances

    def _scored(self, variances: Floats, free: Mask) -> tuple[Floats, float]:
        absent = free & ~self.blocks.parts.any(axis=(1, 2, 3))  # a trigger with no integrator lacks two kinds
        variances, free = variances * ~absent, free & ~absent
        parts = self.blocks.parts[free]
        weights, cost = self._projected(variances)
        for _ in range(MOST_ROUNDS):
            seen, left = weights @ parts @ weights.mT, weights @ self._residual
            flat = seen.reshape(len(parts), -1)
            information = flat @ flat.T
            score = flat @ (left @ left.mT - np.eye(left.shape[1])).ravel()
            step = np.zeros(len(variances))
            step[free] = _not_negative(information, information @ variances[free] + score) - variances[free]
            # A step that overshoots, to a variance near zero, is cut short.
            for share in (1.0, 0.9, 0.5, 0.1):
                trial = self._projected(variances + share * step)
                if trial[1] < cost:
                    break
            gain = cost - trial[1]
            if gain > 0:
                variances, (weights, cost) = variances + share * step, trial
            if not gain > SETTLED:
                break
        return variances, cost

    def _projected(self, variances: Floats) -> tuple[Floats, float]:
        """The matrices that whiten each block and take out its fitted columns, and the cost."""
        weights = self.blocks.whitener(variances)
        cost = -2 * np.log(np.einsum("bii->bi", weights)).sum()
        if self._fitted is not None:
            q, r = np.linalg.qr(weights @ self._fitted)
            pivots, used = np.abs(np.einsum("bii->bi", r)), np.asarray(self._fitted.any(axis=1))
            cost += 2 * np.log(pivots[used] + 1e-300).sum()
            q *= used[:, None]
            weights = weights - q @ (q.mT @ weights)
        return weights, float(cost + ((weights @ self._residual) ** 2).sum())


def spanned(columns: Floats, least: float) -> Floats:
    """An orthonormal basis of the directions in which the columns, scaled to 1, reach `least`."""
    q, strengths, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return np.asarray(q[:, strengths > least])


def _not_negative(matrix: Floats, target: Floats) -> Floats:
    """Minimise x·matrix·x − 2·target·x over x ≥ 0."""
    from scipy.optimize import nnls

    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    factor = np.linalg.cholesky(matrix / np.outer(scale, scale) + 1e-10 * np.eye(len(target)))
    return np.asarray(nnls(factor.T, np.linalg.solve(factor, target / scale))[0] / scale)
