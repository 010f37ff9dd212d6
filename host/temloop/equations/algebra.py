"""Cholesky and QR factorisations of small matrices, for compiled code.

A matrix A is held by columns, so that `columns[j]` is its column j. A symmetric or lower triangular matrix is
held as a band: row i holds the matrix's entries up to column i, and the last of them is the diagonal.
"""

import math

import numpy as np

from temloop.model.compiled import inner, lean, reordered
from temloop.model.records import Floats

# A pivot is at least this share of its diagonal, and a column this small against its first size is dependent.
PIVOT_ROUNDING, DEPENDENT = 1e-14, 1e-13


@reordered
def dot(
    one: Floats, row: int, first: int, other: Floats, other_row: int, other_first: int, count: int
) -> float:
    total, here, there = 0.0, np.uint64(first), np.uint64(other_first)
    for index in range(np.uint64(count)):
        total += one[row, here + index] * other[other_row, there + index]
    return total


@reordered
def inner_product(one: Floats, column: int, other: Floats, other_column: int) -> float:
    total = 0.0
    for index in range(one.shape[1]):
        total += one[column, index] * other[other_column, index]
    return total


@inner
def _remove_component(columns: Floats, column: int, q: Floats, along: int) -> float:
    component = inner_product(columns, column, q, along)
    for index in range(columns.shape[1]):
        columns[column, index] -= component * q[along, index]
    return component


@lean
def project_out(columns: Floats, q: Floats) -> None:
    """A ← (I − QQᵀ)·A. `q` is from `orthogonalise`, so its last column is a residual and not part of Q."""
    for along in range(len(q) - 1):
        for column in range(len(columns)):
            _remove_component(columns, column, q, along)


@lean
def cholesky(band: Floats) -> None:
    """C = LLᵀ, in place. L's diagonal is stored as its inverse."""
    last, done = band.shape[1] - 1, 0
    for row in range(len(band)):
        if not row % 4:
            # In a full band, four rows share each pass over the rows before them.
            done = row if row + 3 < len(band) <= last + 1 else 0
            four = row, row + 1, row + 2, row + 3
            for earlier in range(done):
                known = _four_dots(band, earlier, last - earlier, band, four, last - row, 1, earlier)
                for step in range(4):
                    place = last - row - step + earlier
                    band[row + step, place] = (band[row + step, place] - known[step]) * band[earlier, last]
        first = max(last - row, 0)
        for place in range(first + done, last):
            earlier = row - last + place
            share = dot(band, row, first, band, earlier, first + last - place, place - first)
            band[row, place] = (band[row, place] - share) * band[earlier, last]
        rest = band[row, last] - dot(band, row, first, band, row, first, last - first)
        band[row, last] = 1 / math.sqrt(max(max(rest, PIVOT_ROUNDING * band[row, last]), 1e-300))


@lean
def whiten(factor: Floats, columns: Floats, origin: int) -> None:
    """A ← L⁻¹A, on the entries from `origin` on."""
    last, stop, final = factor.shape[1] - 1, columns.shape[1] - origin, len(columns) - 1
    if last == 1:
        for row in range(stop):
            before = max(origin + row - 1, 0)
            for column in range(len(columns)):
                known = factor[row, 0] * columns[column, before] if row else 0.0
                columns[column, origin + row] = (columns[column, origin + row] - known) * factor[row, 1]
        return
    # Four columns share each pass over the factor, and skip the zeros that they all begin with.
    for a in range(0, len(columns), 4):
        b, c, d, first = min(a + 1, final), min(a + 2, final), min(a + 3, final), origin
        while first < origin + stop and not (
            columns[a, first] or columns[b, first] or columns[c, first] or columns[d, first]
        ):
            first += 1
        for here in range(first, origin + stop):
            row, count = here - origin, min(here - first, last)
            known = _four_dots(factor, row, last - count, columns, (a, b, c, d), here - count, 0, count)
            pivot = factor[row, last]
            columns[a, here], columns[b, here], columns[c, here], columns[d, here] = (
                (columns[a, here] - known[0]) * pivot,
                (columns[b, here] - known[1]) * pivot,
                (columns[c, here] - known[2]) * pivot,
                (columns[d, here] - known[3]) * pivot,
            )


@reordered
def _four_dots(
    one: Floats,
    row: int,
    first: int,
    other: Floats,
    four: tuple[int, int, int, int],
    other_first: int,
    slant: int,
    count: int,
) -> tuple[float, float, float, float]:
    """One row with each of four, each of which begins `slant` entries sooner than the last."""
    a = b = c = d = 0.0
    here, start_a, start_b = np.uint64(first), np.uint64(other_first), np.uint64(other_first - slant)
    start_c, start_d = np.uint64(other_first - 2 * slant), np.uint64(other_first - 3 * slant)
    for index in range(np.uint64(count)):
        share = one[row, here + index]
        a += share * other[four[0], start_a + index]
        b += share * other[four[1], start_b + index]
        c += share * other[four[2], start_c + index]
        d += share * other[four[3], start_d + index]
    return a, b, c, d


@lean
def orthogonalise(columns: Floats, r: Floats) -> None:
    """[A y] = QR, by modified Gram-Schmidt in place. A dependent column becomes zero, with a tiny pivot.

    The last column y is left as its residual, and its pivot is that residual's norm.
    """
    for column in range(len(columns)):
        explained = 0.0
        for earlier in range(column):
            component = _remove_component(columns, column, columns, earlier)
            r[earlier, column], r[column, earlier] = component, 0.0
            explained += component * component
        norm = r[column, column] = math.sqrt(inner_product(columns, column, columns, column))
        if column < len(columns) - 1:
            least = max(DEPENDENT * math.sqrt(explained), 1e-100)
            r[column, column] = max(norm, least)
            scale = 1 / norm if norm > least else 0.0
            for index in range(columns.shape[1]):
                columns[column, index] *= scale


@lean
def solve_triangular(r: Floats, mean: Floats, covariance: Floats) -> None:
    """From the R of [A y], write x = argmin |y − Ax| and its covariance (AᵀA)⁻¹ = R⁻¹R⁻ᵀ."""
    size = len(mean)
    # R⁻¹ is built in the covariance's upper triangle.
    for row in range(size - 1, -1, -1):
        pivot, total = 1 / r[row, row], r[row, size]
        for column in range(row, size):
            covariance[row, column] = pivot if column == row else 0.0
        for later in range(row + 1, size):
            total -= r[row, later] * mean[later]
            share = pivot * r[row, later]
            for column in range(later, size):
                covariance[row, column] -= share * covariance[later, column]
        mean[row] = pivot * total
    for row in range(size):
        for later in range(row, size):
            product = dot(covariance, row, later, covariance, later, later, size - later)
            covariance[row, later] = covariance[later, row] = product
