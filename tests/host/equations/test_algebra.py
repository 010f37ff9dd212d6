import numpy as np
import pytest
from scipy import linalg

from temloop.equations.algebra import cholesky, orthogonalise, project_out, solve_triangular, whiten
from tests.host.small_problem import as_band, assert_close, lower_triangle


@pytest.mark.parametrize(("size", "width"), [(1, 1), (9, 1), (9, 2), (9, 3), (4, 4), (13, 13), (13, 16)])
@pytest.mark.parametrize("count", [1, 4, 6])
def test_cholesky_and_whitening_agree_with_scipy(size, width, count):
    random = np.random.default_rng(size)
    factor = np.triu(np.tril(random.normal(size=(size, size)) + 4 * np.eye(size)), 1 - width)
    band, expected = as_band(factor @ factor.T, width), linalg.cholesky(factor @ factor.T, lower=True)
    cholesky(band)
    assert_close(np.tril(lower_triangle(band), -1) + np.diag(1 / band[:, -1]), expected)
    columns = random.normal(size=(count, 2 + size))
    columns[:, 2 : 2 + size // 3] = 0
    whitened = columns.copy()
    whiten(band, whitened, 2)
    assert_close(whitened[:, 2:], linalg.solve_triangular(expected, columns[:, 2:].T, lower=True).T)
    assert (whitened[:, :2] == columns[:, :2]).all()


def test_qr_solves_least_squares_as_numpy_does():
    random = np.random.default_rng(0)
    matrix, target, other = random.normal(size=(20, 5)), random.normal(size=20), random.normal(size=(3, 20))
    q, r, mean, covariance = np.vstack([matrix.T, target]), np.empty((6, 6)), np.empty(5), np.empty((5, 5))
    orthogonalise(q, r)
    solve_triangular(r, mean, covariance)
    expected = np.linalg.lstsq(matrix, target)[0]
    assert_close(np.abs(r), np.abs(np.linalg.qr(np.column_stack([matrix, target]), "r")))
    assert_close(mean, expected)
    assert_close(covariance, np.linalg.inv(matrix.T @ matrix))
    assert_close(q[-1], target - matrix @ expected)
    left = other - (matrix @ np.linalg.lstsq(matrix, other.T)[0]).T
    project_out(other, q)
    assert_close(other, left)


def test_a_dependent_column_explains_nothing_and_has_a_huge_variance():
    q, r = np.array([[1.0, 2, 3], [2, 4, 6], [1, 0, 0]]), np.empty((3, 3))
    orthogonalise(q, r)
    solve_triangular(r, np.empty(2), covariance := np.empty((2, 2)))
    assert r[2, 2] ** 2 == pytest.approx(1 - 1 / 14) and covariance[1, 1] > 1e20
