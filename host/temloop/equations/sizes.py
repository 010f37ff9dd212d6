"""Learn the noises' sizes from residuals, by restricted maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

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


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each block's covariance is `fixed` + Σ size·part. Short blocks are padded with rows of variance 1."""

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
            for name in ("variance", "jitter", "start_doubt", "end_doubt", "fault"):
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

    def typical_variance(self, sizes: Floats) -> float:
        return float(np.median(np.einsum("bii->bi", self._total(sizes))[self.real]))

    def whitener(self, sizes: Floats) -> Floats:
        total = self._total(sizes)
        np.einsum("bii->bi", total)[:] *= 1 + 1e-12
        return np.linalg.inv(np.linalg.cholesky(total))

    def _total(self, sizes: Floats) -> Floats:
        return self.fixed + np.tensordot(sizes, self.parts, 1)


class Likelihood:
    """Of residuals from which each block's `fitted` columns may have been taken. Both are `padded`."""

    def __init__(self, blocks: Blocks, residual: Floats, fitted: Floats | None = None) -> None:
        self._blocks, self._residual, self._fitted = blocks, residual, fitted

    def cost(self, sizes: Floats) -> float:
        """Minus twice the log-likelihood."""
        return self._projected(sizes)[1]

    def best(self, start: Floats, free: Mask) -> Floats:
        """The likeliest sizes, by Fisher scoring. Those that aren't `free` stay as in `start`.

        So do input noise and the shape's error, unless the residuals clearly ask for another size. The fitted
        events take up most of both, and with either the covariance is dense and slow.
        """
        smooth = np.isin(np.arange(len(free)), (INPUT, SHAPE))
        sizes, cost = self._scored(start, free & ~smooth)
        if (free & smooth).any():
            freest, least = self._scored(sizes, free)
            if least + EVIDENCE > cost:
                return sizes
            for held in (SHAPE, INPUT) if free[INPUT] else ():
                others = np.arange(len(free)) != held
                simpler, cost = self._scored(np.where(others, freest, start), free & others)
                if cost < least + EVIDENCE:
                    return simpler
            return freest
        return sizes

    def _scored(self, sizes: Floats, free: Mask) -> tuple[Floats, float]:
        parts = self._blocks.parts[free]
        weights, cost = self._projected(sizes)
        for _ in range(MOST_ROUNDS):
            seen, left = weights @ parts @ weights.mT, weights @ self._residual
            flat = seen.reshape(len(parts), -1)
            information = flat @ flat.T
            score = flat @ (left @ left.mT - np.eye(left.shape[1])).ravel()
            step = np.zeros(len(sizes))
            step[free] = _not_negative(information, information @ sizes[free] + score) - sizes[free]
            # A step that overshoots, to a size near zero, is cut short.
            for share in (1.0, 0.9, 0.5, 0.1):
                trial = self._projected(sizes + share * step)
                if trial[1] < cost:
                    break
            gain = cost - trial[1]
            if gain > 0:
                sizes, (weights, cost) = sizes + share * step, trial
            if not gain > SETTLED:
                break
        return sizes, cost

    def _projected(self, sizes: Floats) -> tuple[Floats, float]:
        """The matrices that whiten each block and take out its fitted columns, and the cost."""
        weights = self._blocks.whitener(sizes)
        cost = -2 * np.log(np.einsum("bii->bi", weights)).sum()
        if self._fitted is not None:
            units, triangle = np.linalg.qr(weights @ self._fitted)
            pivots, used = np.abs(np.einsum("bii->bi", triangle)), np.asarray(self._fitted.any(axis=1))
            cost += 2 * np.log(pivots[used] + 1e-300).sum()
            units *= used[:, None]
            weights = weights - units @ (units.mT @ weights)
        return weights, float(cost + ((weights @ self._residual) ** 2).sum())


def _not_negative(matrix: Floats, target: Floats) -> Floats:
    """Minimise x·matrix·x − 2·target·x over x ≥ 0. There are few enough unknowns to try every support."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    supports = (np.arange(2 ** len(target))[:, None] >> np.arange(len(target))) & 1
    systems = matrix / np.outer(scale, scale) * supports[:, None] * supports[:, :, None]
    systems += np.eye(len(target)) * (1e-10 + 1 - supports[:, None])
    answers = np.linalg.solve(systems, (supports * target / scale)[..., None])[..., 0]
    gains = np.where((answers >= 0).all(axis=1), answers @ (target / scale), -np.inf)
    return np.asarray(answers[gains.argmax()] / scale)
