"""The response to known events: exp(−leak·t) times a B-spline series.

The leaky integral of such a kernel is the same exponential times the series' plain integral, so the rows are
linear in the coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from temloop.calibration.alignment import Lobe
from temloop.calibration.basis import Basis, Slopes
from temloop.equations.rows import Rows
from temloop.model.compiled import compiled
from temloop.model.kernels import SPLINE_DEGREE, Fitted
from temloop.model.records import Events, Floats, Ints, Waveform

# The kernel starts at zero, and ends with its slope and curvature at zero too.
HELD = (1, 3)
FREE = slice(HELD[0], -HELD[1])
INTEGRAL_DEGREE = SPLINE_DEGREE + 1
KNOT_GROWTH = 1.2
MOST_TAIL_KNOTS = 80
FIRST_KNOTS = 2.0 ** -np.arange(4, 0, -1)
# The tail begins where all but this share of the spikes within the knots have come.
TAIL_SPIKES = 0.02
# How far an oscilloscope trace is trusted, as a fraction of its peak.
IMPULSE_ERROR = 0.01


class _Pairs(NamedTuple):
    """Each row with each event that reaches it: the lags at the row's two ends, and the event's weight."""

    row: Ints
    early: Floats
    late: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class SplineBasis(Basis):
    events: Events
    knots: Floats
    lobe: Lobe
    impulse: Waveform | None  # a measured response, with its peak at time 0

    @property
    def width(self) -> float:
        return self.lobe.width

    @property
    def starts(self) -> Floats:
        return self.events.time + float(self.knots[0])

    def columns(self, rows: Rows, leak: float) -> Floats:
        pairs, degree = self._pairs(rows, leak), SPLINE_DEGREE + int(rows["integrates"][0])
        knots, lags = _clamped(self.knots, degree), np.append(pairs.late, pairs.early)
        inside = np.clip(lags, knots[0], knots[-1])
        weights = np.append(pairs.weight, -pairs.weight * rows["spans"][0])
        # With `extrapolate`, SciPy skips a slow check of the range.
        splines = BSpline.design_matrix(inside, knots, degree, extrapolate=True)
        places = splines.indices.reshape(len(lags), -1) + splines.shape[1] * np.tile(pairs.row, 2)[:, None]
        values = splines.data.reshape(places.shape) * weights[:, None]
        whole = np.bincount(places.ravel(), values.ravel(), len(rows) * splines.shape[1]).reshape(
            len(rows), -1
        )
        return np.asarray(whole @ self._running_areas if rows["integrates"][0] else whole[:, FREE], float)

    def shares(self, rows: Rows, coefficients: Floats, leak: float) -> Floats:
        return self.slopes(rows, coefficients, leak).shares

    def slopes(self, rows: Rows, coefficients: Floats, leak: float) -> Slopes:
        pairs, integrates = self._pairs(rows, leak), rows["integrates"][0]
        spline = self._integral(coefficients) if integrates else self._series(coefficients)
        powers = [spline(self.knots[:-1], order) / math.factorial(order) for order in range(spline.k + 1)]
        sums = _summed(self.knots, np.column_stack(powers), *pairs, len(rows))
        early, late = sums[0] * rows["spans"][0], sums[1]
        shares, by_scale = late[0] - early[0], early[2] - late[2]
        start = early[1] / np.maximum(rows["carry"], 1e-100)
        return Slopes(shares, start, late[1], by_scale if integrates else by_scale - shares)

    @cached_property
    def roughness_terms(self) -> Floats:
        """The third derivative times the cube of the knot spacing."""
        knots = self.knots
        third = self._series(np.eye(len(knots) - 1))(knots, 3)
        spacing = np.gradient(knots)
        # The close knots at the start are held as stiffly as the body's, until the data show a corner.
        first = len(FIRST_KNOTS) + 2
        scale = np.append(np.maximum(spacing[:first], spacing[first]), spacing[first:])
        return np.asarray(third * (scale**2.5 * spacing**0.5)[:, None])

    def stiffened(self, weights: Floats | float, rows: Rows) -> Floats:
        """A tail that fires few spikes is as much fainter, and so smoother, than the body's end.

        Left as free as the body, it would swing widely between its few spikes to fit their noise.
        """
        lags = np.sort(self._pairs(rows, 0.0).late)
        within = max(np.searchsorted(lags, self.knots[-1]), 1)
        later = (within + 1 - np.minimum(np.searchsorted(lags, self.knots), within)) / within
        even = np.broadcast_to(weights, later.shape)
        body_end = even[max(int((later >= TAIL_SPIKES).sum()) - 1, 0)]
        return np.where(later < TAIL_SPIKES, np.maximum(even, body_end * TAIL_SPIKES / later), even)

    def sampled(self, leak: float) -> Floats:
        return self.terms_at(np.linspace(self.knots[0], self.knots[-1], 8 * len(self.knots)), leak)

    def noise_kernel(self, coefficients: Floats, leak: float) -> Fitted:
        return Fitted(tuple(self.knots), tuple(padded(coefficients)), leak, self.width)

    def guide(self, coefficients: Floats, leak: float) -> tuple[Floats, Floats]:
        """Ties the kernel to the measured response, whose gain and delay are unknown."""
        impulse, peak = self.impulse, self.lobe.peak
        if impulse is None or not coefficients.any():
            return super().guide(coefficients, leak)
        lag = self.knots[(self.knots > impulse.time[0] + peak) & (self.knots < impulse.time[-1] + peak)]
        early, on_time, late = (
            np.interp(lag - peak + side * self.width / 10, impulse.time, impulse.value) for side in (-1, 0, 1)
        )
        deviation = IMPULSE_ERROR * abs(self.terms_at(np.array([peak]), leak)[0] @ coefficients)
        return self.terms_at(lag, leak) / deviation, np.column_stack([on_time, late - early])

    def terms_at(self, lag: Floats, leak: float) -> Floats:
        return np.asarray(self._splines(lag).toarray() * np.exp(-leak * lag)[:, None])

    def fine_lags(self) -> Floats:
        return np.unique(np.linspace(self.knots[:-1], self.knots[1:], 17))

    def projected(self, series: Callable[[Floats], Floats]) -> Floats:
        """The coefficients that come nearest to another series."""
        lag = self.fine_lags()
        splines = self._splines(lag)
        return np.asarray(np.linalg.solve((splines.T @ splines).toarray(), splines.T @ series(lag)), float)

    def _pairs(self, rows: Rows, leak: float) -> _Pairs:
        time = self.events.time
        first = np.searchsorted(time, rows["start"] - self.knots[-1])
        counts = np.maximum(np.searchsorted(time, rows["end"] - self.knots[0]) - first, 0)
        row = np.repeat(np.arange(len(rows)), counts)
        if not len(row):
            raise np.linalg.LinAlgError("no row is reached by an event")
        event = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        early, late = (rows[name][row] - time[event] for name in ("start", "end"))
        return _Pairs(row, early, late, self.events.amplitude[event] * np.exp(-leak * late))

    def _series(self, coefficients: Floats) -> BSpline:
        return BSpline.construct_fast(_clamped(self.knots), padded(coefficients), SPLINE_DEGREE, False)

    def _splines(self, lag: Floats) -> sparse.csr_array:
        """At these lags; zero outside the knots."""
        first, last = self.knots[[0, -1]]
        inside = sparse.diags_array(((lag >= first) & (lag <= last)).astype(float))
        whole = BSpline.design_matrix(np.clip(lag, first, last), _clamped(self.knots), SPLINE_DEGREE)
        return (inside @ whole)[:, FREE]

    @cached_property
    def _running_areas(self) -> Floats:
        """From a series' coefficients to those of its integral, a series of the next degree."""
        knots = _clamped(self.knots)
        areas = (knots[INTEGRAL_DEGREE:] - knots[:-INTEGRAL_DEGREE]) / INTEGRAL_DEGREE
        return np.asarray(np.tri(len(areas) + 1, len(areas), -1) * areas)[:, FREE]

    def _integral(self, coefficients: Floats) -> BSpline:
        knots = _clamped(self.knots, INTEGRAL_DEGREE)
        return BSpline.construct_fast(knots, self._running_areas @ coefficients, INTEGRAL_DEGREE)


@compiled
def _summed(
    knots: Floats, powers: Floats, row: Ints, early: Floats, late: Floats, weight: Floats, rows: int
) -> Floats:
    """The weighted sums of P, P′ and lag·P′, as [end, which, row]. P is constant outside the knots."""
    sums = np.zeros((2, 3, rows))
    for pair in range(len(row)):
        for end in range(2):
            lag = late[pair] if end else early[pair]
            inside, piece, beyond = min(max(lag, knots[0]), knots[-1]), 0, len(powers)
            while beyond - piece > 1:
                middle = (piece + beyond) // 2
                piece, beyond = (middle, beyond) if knots[middle] <= inside else (piece, middle)
            value, slope, past = 0.0, 0.0, inside - knots[piece]
            for order in range(powers.shape[1] - 1, -1, -1):
                value, slope = value * past + powers[piece, order], slope * past + value
            sums[end, 0, row[pair]] += weight[pair] * value
            if inside == lag:
                sums[end, 1, row[pair]] += weight[pair] * slope
                sums[end, 2, row[pair]] += weight[pair] * slope * lag
    return sums


def padded(coefficients: Floats) -> Floats:
    """With those that are held at zero, along the first axis."""
    before, after = (np.zeros((count, *coefficients.shape[1:])) for count in HELD)
    return np.concatenate([before, coefficients, after])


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


def _clamped(knots: Floats, degree: int = SPLINE_DEGREE) -> Floats:
    return np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
