"""Small linear algebra for compiled code. A *line* is one row of a 2-D array: a column of the problem.

A symmetric or triangular matrix is held as a band, whose last column is the diagonal. Its row i holds the
matrix's columns up to i, in order.
"""

import math

import numpy as np

from temloop.model.compiled import compiled, lean, reordered
from temloop.model.records import Floats

# A pivot is at least this share of its diagonal, and a line this small against its first size is dependent.
PIVOT_ROUNDING, DEPENDENT = 1e-14, 1e-13


@reordered
def dot(
    one: Floats, line: int, first: int, other: Floats, other_line: int, other_first: int, count: int
) -> float:
    total, here, there = 0.0, np.uint64(first), np.uint64(other_first)
    for index in range(np.uint64(count)):
        total += one[line, here + index] * other[other_line, there + index]
    return total


@reordered
def remove_share(lines: Floats, line: int, units: Floats, unit: int) -> float:
    """Take a unit line out of another, and return how much of it there was."""
    share = 0.0
    for index in range(lines.shape[1]):
        share += lines[line, index] * units[unit, index]
    for index in range(lines.shape[1]):
        lines[line, index] -= share * units[unit, index]
    return share


@lean
def square(lines: Floats, line: int) -> float:
    return dot(lines, line, 0, lines, line, 0, lines.shape[1])


@lean
def cholesky(band: Floats) -> None:
    """Factor in place. The diagonal is stored as its inverse."""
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
        band[row, last] = 1 / math.sqrt(max(rest, PIVOT_ROUNDING * band[row, last], 1e-300))


@lean
def whiten(factor: Floats, lines: Floats, origin: int) -> None:
    """Divide the lines by the factor from their entry `origin` on, in place, as far as they go."""
    last, stop = factor.shape[1] - 1, lines.shape[1] - origin
    if last == 1:
        for row in range(stop):
            before = max(origin + row - 1, 0)
            for line in range(len(lines)):
                known = factor[row, 0] * lines[line, before] if row else 0.0
                lines[line, origin + row] = (lines[line, origin + row] - known) * factor[row, 1]
        return
    # Four lines share each pass over the factor, and skip the zeros that they all begin with.
    for a in range(0, len(lines), 4):
        b, c, d = min(a + 1, len(lines) - 1), min(a + 2, len(lines) - 1), min(a + 3, len(lines) - 1)
        first = origin
        while first < origin + stop and not (
            lines[a, first] or lines[b, first] or lines[c, first] or lines[d, first]
        ):
            first += 1
        for here in range(first, origin + stop):
            row, count = here - origin, min(here - first, last)
            known = _four_dots(factor, row, last - count, lines, (a, b, c, d), here - count, 0, count)
            rests = (
                lines[a, here] - known[0],
                lines[b, here] - known[1],
                lines[c, here] - known[2],
                lines[d, here] - known[3],
            )
            for line, rest in zip((a, b, c, d), rests):  # noqa: B905
                lines[line, here] = rest * factor[row, last]


@reordered
def _four_dots(
    one: Floats,
    line: int,
    first: int,
    other: Floats,
    four: tuple[int, int, int, int],
    other_first: int,
    slant: int,
    count: int,
) -> tuple[float, float, float, float]:
    """One line with each of four, each of which begins `slant` entries sooner than the last."""
    a = b = c = d = 0.0
    here, start_a, start_b = np.uint64(first), np.uint64(other_first), np.uint64(other_first - slant)
    start_c, start_d = np.uint64(other_first - 2 * slant), np.uint64(other_first - 3 * slant)
    for index in range(np.uint64(count)):
        share = one[line, here + index]
        a += share * other[four[0], start_a + index]
        b += share * other[four[1], start_b + index]
        c += share * other[four[2], start_c + index]
        d += share * other[four[3], start_d + index]
    return a, b, c, d


@lean
def solve(band: Floats, vector: Floats) -> None:
    """Solve a positive definite system for the one line of `vector`, in place; the band is used up."""
    cholesky(band)
    whiten(band, vector, 0)
    last = band.shape[1] - 1
    for row in range(len(band) - 1, -1, -1):
        vector[0, row] *= band[row, last]
        for left in range(1, min(row, last) + 1):
            vector[0, row - left] -= band[row, last - left] * vector[0, row]


@lean
def orthogonalise(lines: Floats, triangle: Floats) -> None:
    """Gram-Schmidt in place, into `triangle`. A dependent line becomes zero, with a tiny pivot.

    The last line is left as what the others don't explain of it, and its pivot is that part's size.
    """
    for line in range(len(lines)):
        explained = 0.0
        for earlier in range(line):
            share = remove_share(lines, line, lines, earlier)
            triangle[earlier, line], triangle[line, earlier] = share, 0.0
            explained += share * share
        left = triangle[line, line] = math.sqrt(square(lines, line))
        if line < len(lines) - 1:
            least = max(DEPENDENT * math.sqrt(explained), 1e-100)
            triangle[line, line] = max(left, least)
            scale = 1 / left if left > least else 0.0
            for index in range(lines.shape[1]):
                lines[line, index] *= scale


@compiled
def solution(triangle: Floats, first: int) -> tuple[Floats, Floats]:
    """The least-squares values of the lines from `first` on, and their covariance. The last is the target."""
    size = len(triangle) - 1 - first
    inverse, mean, covariance = np.zeros((size, size)), np.empty(size), np.empty((size, size))
    for row in range(size - 1, -1, -1):
        pivot, total = 1 / triangle[first + row, first + row], triangle[first + row, -1]
        inverse[row, row] = pivot
        for later in range(row + 1, size):
            total -= triangle[first + row, first + later] * mean[later]
            share = pivot * triangle[first + row, first + later]
            for column in range(later, size):
                inverse[row, column] -= share * inverse[later, column]
        mean[row] = pivot * total
        for later in range(row, size):
            product = dot(inverse, row, later, inverse, later, later, size - later)
            covariance[row, later] = covariance[later, row] = product
    return mean, covariance
