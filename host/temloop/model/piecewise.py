"""Functions of time held as polynomial pieces, to rounding error.

Every kernel and pulse becomes one of these, so the encoder and the decoder know a single kind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial
from numpy.typing import ArrayLike

from temloop.model.compiled import compiled
from temloop.model.records import Floats, Ints

TERMS = 12
EXACT = 4e-15
# Past this many knots a convolution is smooth enough to be fitted without them, to SMOOTHED.
MOST_KNOTS = 4000
SMOOTHED = 1e-11
MOST_SPLIT_PIECES = 512
MOST_CUTS = 64
JUMP = 1e-9

_NODES = chebyshev.chebpts1(TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)).T
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, TERMS - n - 1)) for n in range(TERMS)])


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Zero outside `breaks`. Row i of `powers` is a power series in x, from -1 to 1 across piece i.

    `knots` are the breaks where the function may not be smooth; the others only serve precision.
    """

    breaks: Floats
    powers: Floats
    knots: Floats

    @property
    def start(self) -> float:
        return float(self.breaks[0])

    @property
    def end(self) -> float:
        return float(self.breaks[-1])

    @cached_property
    def half_widths(self) -> Floats:
        return np.diff(self.breaks) / 2

    @cached_property
    def peak(self) -> float:
        """The largest magnitude, to about a percent."""
        return float(self.peak_from(np.array([self.start]))[0])

    def peak_from(self, time: Floats) -> Floats:
        """The largest magnitude in the piece of each time, and in all later ones."""
        peaks = np.abs(polynomial.polyval(np.linspace(-1, 1, 17), self.powers.T)).max(axis=1)
        return np.asarray(np.maximum.accumulate(peaks[::-1])[::-1][self.piece_at(time)] * (time < self.end))

    def __call__(self, time: ArrayLike) -> Floats:
        time = np.asarray(time, float)
        value = self.on_piece(self.piece_at(time), np.clip(time, self.start, self.end))
        return np.where((time >= self.start) & (time < self.end), value, 0.0)

    def piece_at(self, time: Floats) -> Ints:
        return np.clip(np.searchsorted(self.breaks, time, "right") - 1, 0, len(self.powers) - 1)

    def on_piece(self, piece: Ints, time: Floats) -> Floats:
        x = (time - self.breaks[piece]) / self.half_widths[piece] - 1
        value = np.zeros(np.shape(x))
        for coefficient in self.powers.T[::-1]:
            value = value * x + coefficient[piece]
        return value

    def jumps(self, after: float = 0.0) -> Floats:
        """The times at which the value is discontinuous, if it goes on from `after` at its end."""
        left, right = polynomial.polyval([-1.0, 1.0], self.powers.T).T
        size = np.abs(np.append(left, after) - np.append(0, right))
        return np.intersect1d(self.breaks[size > JUMP * self.peak], self.knots)

    def derivative(self) -> "Piecewise":
        """The slope within each piece; jumps leave no trace."""
        powers = polynomial.polyder(self.powers, axis=1) / self.half_widths[:, None]
        return Piecewise(self.breaks, powers, self.knots)

    def integral(self, leak: float = 0.0) -> tuple["Piecewise", float]:
        """What an integrator that leaks at `leak` (1/s) holds over the support, and what it ends with."""
        if leak:
            held = _leaky_integral(self, leak)
            return held, float(held.powers[-1].sum())
        powers = polynomial.polyint(self.powers, lbnd=-1, axis=1) * self.half_widths[:, None]
        totals = np.cumsum(powers.sum(axis=1))
        powers[1:, 0] += totals[:-1]
        return Piecewise(self.breaks, powers, self.knots), float(totals[-1])

    @cached_property
    def _running_magnitude(self) -> tuple[Floats, Floats]:
        time = (self.breaks[:-1, None] + self.half_widths[:, None] * np.linspace(0, 2, 33)[:-1]).ravel()
        edges = np.append(time, self.end)
        return np.append(0, np.cumsum(np.abs(self((edges[:-1] + edges[1:]) / 2)) * np.diff(edges))), edges

    @property
    def magnitude(self) -> float:
        """The integral of the absolute value, to about 0.1 %."""
        return float(self._running_magnitude[0][-1])

    def time_of_fraction(self, fraction: float) -> float:
        """When the integral of the absolute value reaches this fraction of its total."""
        return float(np.interp(fraction * self.magnitude, *self._running_magnitude))

    def with_terms(self, terms: int) -> "Piecewise":
        """The same function with no more terms than these, on as many more pieces as that needs."""
        if self.powers.shape[1] <= terms:
            return self
        # A term of degree n shrinks as the nth power of a piece's width, and Chebyshev's leave 2^(1−n) of it.
        degrees = np.arange(terms, self.powers.shape[1])
        dropped = np.abs(self.powers[:, terms:]) @ [math.comb(n, terms) for n in degrees] * 2.0 ** (1 - terms)
        cuts = (
            np.ceil((dropped / (EXACT / 10 * self.peak)) ** (1 / terms)).clip(1, MOST_CUTS).astype(np.int64)
        )
        piece = np.repeat(np.arange(len(cuts)), cuts)
        place = np.arange(len(piece)) - np.repeat(np.cumsum(cuts) - cuts, cuts)
        half, middle = 1 / cuts[piece], (2 * place + 1) / cuts[piece] - 1
        # Horner's scheme, on series in the new piece's own x.
        series = np.zeros((len(piece), self.powers.shape[1]))
        for coefficient in self.powers.T[::-1]:
            series = series * middle[:, None] + np.roll(series, 1, axis=1) * half[:, None]
            series[:, 0] += coefficient[piece]
        for degree in degrees[::-1]:
            unit = chebyshev.cheb2poly([0] * degree + [1])
            series[:, : degree + 1] -= np.outer(series[:, degree], unit / unit[-1])
        breaks = self.breaks[piece] + 2 * self.half_widths[piece] * place * half
        return Piecewise(np.append(breaks, self.end), series[:, :terms], self.knots)

    def without_tail(self) -> "Piecewise":
        """Drop the last pieces where the function has decayed into rounding error."""
        count = np.flatnonzero(np.abs(self.powers).sum(axis=1) > EXACT * self.peak)[-1] + 1
        breaks = self.breaks[: count + 1]
        return Piecewise(
            breaks, self.powers[:count], np.union1d(self.knots[self.knots < breaks[-1]], breaks[-1])
        )


def straight_lines(time: Floats, value: Floats) -> Piecewise:
    return Piecewise(time, np.column_stack([value[1:] + value[:-1], np.diff(value)]) / 2, time)


def fit(function: Callable[[Floats], Floats], knots: ArrayLike, tolerance: float = EXACT) -> Piecewise:
    """Interpolate a function that is smooth between `knots`, halving pieces until it is resolved."""
    knots = np.asarray(knots, float)
    left, right = knots[:-1], knots[1:]
    lefts, series = [], []
    scale, allowance = 0.0, MOST_SPLIT_PIECES
    while True:
        values = function(((left + right) / 2)[:, None] + ((right - left) / 2)[:, None] * _NODES)
        scale = max(scale, float(np.abs(values).max()))
        terms = values @ _TO_CHEBYSHEV
        rough = np.abs(terms[:, -1]) + np.abs(terms[:, -2]) / 10 > tolerance * scale
        allowance -= int(rough.sum())
        rough &= allowance >= 0
        lefts.append(left[~rough])
        series.append(terms[~rough])
        if not rough.any():
            break
        middle = (left + right)[rough] / 2
        left, right = np.append(left[rough], middle), np.append(middle, right[rough])
    starts = np.concatenate(lefts)
    order = np.argsort(starts)
    terms = np.concatenate(series)[order]
    used = max(np.flatnonzero(np.abs(terms).max(axis=0) > tolerance * scale / 4), default=0) + 1
    return Piecewise(np.append(starts[order], knots[-1]), terms[:, :used] @ _TO_POWERS[:used, :used], knots)


def convolve(first: Piecewise, second: Piecewise) -> Piecewise:
    start, end = first.start + second.start, first.end + second.end
    if len(first.knots) * len(second.knots) > MOST_KNOTS:
        knots, tolerance = np.linspace(start, end, 33), SMOOTHED
    else:
        sums = np.unique(np.add.outer(first.knots, second.knots))
        knots, tolerance = sums[np.append(True, np.diff(sums) > 1e-13 * (end - start))], EXACT
    # Integrating in the shorter function's own time keeps a narrow pulse's digits.
    short, long = sorted((first, second), key=lambda function: function.end - function.start)
    factors = [np.ascontiguousarray(part) for f in (short, long) for part in (f.breaks, f.powers)]
    rule = np.array(legendre.leggauss((short.powers.shape[1] + long.powers.shape[1]) // 2))

    def convolution(time: Floats) -> Floats:
        result = np.zeros(time.size)
        _add_convolution(factors[0], factors[1], factors[2], factors[3], rule, time.ravel(), result)
        return result.reshape(time.shape)

    return fit(convolution, knots, tolerance)


@compiled
def _add_convolution(
    breaks: Floats,
    powers: Floats,
    other_breaks: Floats,
    other_powers: Floats,
    rule: Floats,
    times: Floats,
    result: Floats,
) -> None:
    """Gauss quadrature over each stretch where both factors are one polynomial, so it is exact."""
    for index, time in enumerate(times):
        piece, other = 0, len(other_powers) - 1
        while piece < len(powers) and other >= 0:
            left = max(breaks[piece], time - other_breaks[other + 1])
            half = (min(breaks[piece + 1], time - other_breaks[other]) - left) / 2
            for node in range(rule.shape[1] if half > 0 else 0):
                inner = left + half * (1 + rule[0, node])
                product = _horner(breaks, powers, piece, inner) * _horner(
                    other_breaks, other_powers, other, time - inner
                )
                result[index] += half * rule[1, node] * product
            if breaks[piece + 1] < time - other_breaks[other]:
                piece += 1
            else:
                other -= 1


@compiled
def _horner(breaks: Floats, powers: Floats, piece: int, time: float) -> float:
    x = 2 * (time - breaks[piece]) / (breaks[piece + 1] - breaks[piece]) - 1
    value = 0.0
    for term in range(powers.shape[1] - 1, -1, -1):
        value = value * x + powers[piece, term]
    return value


def _leaky_integral(function: Piecewise, leak: float) -> Piecewise:
    """Carry the charge from step to step, in steps short enough for Gauss quadrature."""
    count = min(math.ceil(leak * (function.end - function.start)), MOST_KNOTS)
    steps = np.union1d(function.breaks, np.linspace(function.start, function.end, count + 1))
    nodes, weights = legendre.leggauss(TERMS)

    def gathered(since: Floats, until: Floats) -> Floats:
        half = (until - since)[..., None] / 2
        ago = half * (1 + nodes)
        return np.asarray((function(until[..., None] - ago) * np.exp(-leak * ago) * half) @ weights)

    charge = [0.0]
    for kept, gain in zip(np.exp(-leak * np.diff(steps)), gathered(steps[:-1], steps[1:]), strict=True):
        charge.append(kept * charge[-1] + gain)

    def held(time: Floats) -> Floats:
        step = np.searchsorted(steps, time) - 1
        return np.asarray(
            np.take(charge, step) * np.exp(-leak * (time - steps[step])) + gathered(steps[step], time)
        )

    return replace(fit(held, function.breaks), knots=function.knots)
