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
from scipy.interpolate import BSpline, PPoly

from temloop.calibration.alignment import Lobe
from temloop.calibration.basis import Basis, Slopes
from temloop.equations.rows import Rows
from temloop.model.kernels import SPLINE_DEGREE, Fitted
from temloop.model.records import Events, Floats, Ints, Waveform

# The kernel starts at zero, and ends with its slope and curvature at zero too.
HELD = (1, 3)
FREE = slice(HELD[0], -HELD[1])
INTEGRAL_DEGREE = SPLINE_DEGREE + 1
KNOT_GROWTH = 1.2
MOST_TAIL_KNOTS = 80
FIRST_KNOTS = 2.0 ** -np.arange(4, 0, -1)
# How far an oscilloscope trace is trusted, as a fraction of its peak.
IMPULSE_ERROR = 0.01


class _Pairs(NamedTuple):
    """Each row with each event that reaches it: the lags at the row's two ends, and the event's weight."""

    row: Ints
    early: Floats
    late: Floats
    weight: Floats
    rows: int

    def summed(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.row, self.weight * values, self.rows), float)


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
        pairs = self._pairs(rows, leak)
        places = pairs.row, np.arange(len(pairs.row))
        gather = sparse.csr_array((pairs.weight, places), shape=(len(rows), len(pairs.row)))
        if rows["integrates"][0]:
            gathered = self._integrated_splines(pairs.late) - self._integrated_splines(pairs.early)
            return np.asarray((gather @ gathered).toarray() @ self._running_areas)
        splines = self._splines(pairs.late) - self._splines(pairs.early) * int(rows["spans"][0])
        return np.asarray((gather @ splines).toarray())

    def shares(self, rows: Rows, coefficients: Floats, leak: float) -> Floats:
        pairs = self._pairs(rows, leak)
        seen = self._in_powers(
            self._integral(coefficients) if rows["integrates"][0] else self._series(coefficients)
        )
        early, late = seen(np.clip([pairs.early, pairs.late], *self.knots[[0, -1]]))
        return pairs.summed(late - early * rows["spans"][0])

    def slopes(self, rows: Rows, coefficients: Floats, leak: float) -> Slopes:
        pairs, integrates = self._pairs(rows, leak), rows["integrates"][0]
        series = self._in_powers(self._series(coefficients))
        early, late = np.nan_to_num(series([pairs.early, pairs.late], int(not integrates)))
        early *= rows["spans"][0]
        by_scale = pairs.summed(pairs.early * early - pairs.late * late)
        if not integrates:
            by_scale -= self.shares(rows, coefficients, leak)
        return Slopes(pairs.summed(early) / np.maximum(rows["carry"], 1e-100), pairs.summed(late), by_scale)

    def roughness_terms(self) -> Floats:
        """The third derivative times the cube of the knot spacing."""
        knots = self.knots
        third = self._series(np.eye(len(knots) - 1))(knots, 3)
        spacing = np.gradient(knots)
        # The close knots at the start are held as stiffly as the body's, until the data show a corner.
        first = len(FIRST_KNOTS) + 2
        scale = np.append(np.maximum(spacing[:first], spacing[first]), spacing[first:])
        return np.asarray(third * (scale**2.5 * spacing**0.5)[:, None])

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
        return _Pairs(row, early, late, self.events.amplitude[event] * np.exp(-leak * late), len(rows))

    def _series(self, coefficients: Floats) -> BSpline:
        return BSpline.construct_fast(_clamped(self.knots), padded(coefficients), SPLINE_DEGREE, False)

    def _in_powers(self, spline: BSpline) -> PPoly:
        """The same function, which SciPy evaluates several times faster at lags that are out of order."""
        powers = [spline(self.knots[:-1], order) / math.factorial(order) for order in range(spline.k + 1)]
        return PPoly.construct_fast(np.array(powers[::-1]), self.knots, extrapolate=False)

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

    def _integrated_splines(self, lag: Floats) -> sparse.csr_array:
        knots = _clamped(self.knots, INTEGRAL_DEGREE)
        # With `extrapolate`, SciPy skips a slow check of the range.
        return BSpline.design_matrix(np.clip(lag, *knots[[0, -1]]), knots, INTEGRAL_DEGREE, extrapolate=True)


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
