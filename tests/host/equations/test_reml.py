import numpy as np
import pytest
from scipy import linalg, optimize

from temloop.equations.covariance import LEVEL, SHAPE, TIMING
from temloop.equations.reml import Blocks, Likelihood

SIZE, COUNT = 12, 30


def test_the_variances_maximise_the_likelihood_of_what_the_fit_leaves():
    """The reference is the plain Gaussian likelihood of the error contrasts, which differs by a constant."""
    random, parts = np.random.default_rng(0), np.zeros((SHAPE + 1, COUNT, SIZE, SIZE))
    parts[TIMING], parts[LEVEL] = linalg.toeplitz([2, -1] + [0] * (SIZE - 2)), np.eye(SIZE)
    fixed, fitted = np.tile(0.1 * np.eye(SIZE), (COUNT, 1, 1)), random.normal(size=(COUNT, SIZE, 2))
    residuals = np.linalg.cholesky(fixed + 2 * parts[TIMING] + parts[LEVEL]) @ random.normal(
        size=(COUNT, SIZE, 1)
    )
    contrasts = np.array([linalg.null_space(each.T).T for each in fitted])

    def reference(pair):
        total = contrasts @ (fixed + pair[0] * parts[TIMING] + pair[1] * parts[LEVEL]) @ contrasts.mT
        left = contrasts @ residuals
        return np.linalg.slogdet(total)[1].sum() + (left.mT @ np.linalg.solve(total, left)).sum()

    likelihood = Likelihood(Blocks(fixed, parts, np.ones((COUNT, SIZE), bool)), residuals, fitted)
    start, expected = (
        np.array([5.0, 0.2, 0, 0, 0, 0]),
        optimize.minimize(reference, [1, 1], bounds=[(0, 9)] * 2),
    )
    best = likelihood.best(start, np.arange(SHAPE + 1) <= LEVEL)
    assert best[:2] == pytest.approx(expected.x, rel=0.02)
    assert likelihood.cost(start) - likelihood.cost(best) == pytest.approx(reference(start) - reference(best))
