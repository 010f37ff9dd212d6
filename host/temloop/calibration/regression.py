"""One channel's equations, as functions of its kernel and of its trigger's faults.

The kernel is exp(−leak·t) times a B-spline series. The leaky integral of such a kernel is the same
exponential times the series' plain integral, so the rows are linear in the coefficients.
The trigger's level is 1 throughout.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from temloop.calibration.surroundings import Surroundings
from temloop.equations.rows import Rows
from temloop.model.kernels import SPLINE_DEGREE, Fitted
from temloop.model.records import Events, Floats, Ints, Mask
from temloop.model.triggers import Trigger
from temloop.model.triggers.base import Faults
from temloop.model.triggers.corridor import exposure


@dataclass(frozen=True, eq=False)
class Guess:
    knots: Floats
    coefficients: Floats
    faults: Faults
    slow: Floats = field(default_factory=lambda: np.empty(0))  # for the problem's surroundings

    def kernel(self, time_scale: float, *, gain: float = 1.0, delay: float = 0.0) -> Fitted:
        leak = self.faults.leak
        coefficients = self.coefficients * gain * np.exp(leak * delay)
        return Fitted(tuple(self.knots + delay), tuple(coefficients), leak, time_scale)

    def __call__(self, lag: Floats) -> Floats:
        return np.asarray(np.exp(-self.faults.leak * lag) * (basis(self.knots, lag) @ self.coefficients))


@dataclass(frozen=True, eq=False)
class Linearised:
    """Near a guess, the rows are by_kernel @ coefficients + by_faults @ faults + by_slow @ slow = target."""

    by_kernel: Floats
    by_faults: Floats
    by_slow: Floats
    target: Floats
    rows: Rows  # on the true clock, with the guess's carry and slopes

    def residual(self, guess: Guess) -> Floats:
        explained = self.by_kernel @ guess.coefficients + self.by_faults @ guess.faults
        return np.asarray(self.target - explained - self.by_slow @ guess.slow)


@dataclass(frozen=True, eq=False)
class Problem:
    """Both clocks read 0 at the first known event."""

    rows: Rows
    known: Events
    trigger: Trigger
    surroundings: Surroundings = field(default_factory=Surroundings)

    @property
    def spans(self) -> bool:
        return self.trigger.spans

    def owners(self, guess: Guess) -> Ints:
        """For each row, the last event that has begun when it ends."""
        lag_zero = self.rows["end"] / (1 + guess.faults.clock_error) - guess.knots[0]
        return np.asarray(np.searchsorted(self.known.time[1:], lag_zero))

    def keeping(self, kept: Mask) -> Self:
        rows = self.rows.copy()
        rows["back"][1:] *= kept[:-1]
        return replace(self, rows=rows[kept])

    def linearise(self, guess: Guess) -> Linearised:
        faults, knots, rows = guess.faults, guess.knots, self.rows.copy()
        rows["end"] /= 1 + faults.clock_error
        rows["start"] = rows["start"] / (1 + faults.clock_error) + faults.dead_time
        # Each row with each event that reaches it.
        first = np.searchsorted(self.known.time, rows["start"] - knots[-1])
        counts = np.maximum(np.searchsorted(self.known.time, rows["end"] - knots[0]) - first, 0)
        row = np.repeat(np.arange(len(rows)), counts)
        event = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        if not len(row):
            raise np.linalg.LinAlgError("no row is reached by an event")
        early, late = (rows[name][row] - self.known.time[event] for name in ("start", "end"))
        weights = self.known.amplitude[event] * np.exp(-faults.leak * late)
        gather = sparse.csr_array((weights, (row, np.arange(len(row)))), shape=(len(rows), len(row)))
        by_faults = np.zeros((len(rows), len(faults)))
        offset, asymmetry, swing, dead_time, leak, clock_error = by_faults.T
        spline = BSpline(clamped(knots), guess.coefficients, SPLINE_DEGREE, extrapolate=False)
        if self.spans:
            duration, built_in = rows["end"] - rows["start"], self.rows["start_slope"]
            rows["carry"], offset[:] = np.exp(-faults.leak * duration), exposure(faults.leak, duration)
            asymmetry[:], swing[:] = -1, np.sign(built_in) * offset
            tripped = rows["value"] + built_in * rows["exposure"]
            rows["value"], drive = (
                tripped - built_in * offset,
                built_in + faults.offset + np.sign(built_in) * faults.swing,
            )
            if self.trigger.integrates:
                gathered, running = _integrated_basis(knots, early, late)
                by_kernel = (gather @ gathered).toarray() @ running
                leak[:] = (
                    -(gather @ (late * (gathered @ (running @ guess.coefficients)))) - drive * offset**2 / 2
                )
            else:
                by_kernel = (gather @ (basis(knots, late) - basis(knots, early))).toarray()
            at_early, at_late = (
                np.nan_to_num(spline(lag, int(not self.trigger.integrates))) for lag in (early, late)
            )
            rows["end_slope"] = gather @ at_late + drive - faults.leak * tripped
            rows["by_scale"] = gather @ (early * at_early - late * at_late)
            rows["by_scale"] -= (not self.trigger.integrates) * (by_kernel @ guess.coefficients)
            dead_time[:] = -(gather @ at_early + drive * rows["carry"])
            rows["start_slope"] = -dead_time / np.maximum(rows["carry"], 1e-100)
            clock_error[:] = -(rows["end_slope"] * rows["end"] + dead_time * rows["start"])
        else:
            by_kernel = (gather @ basis(knots, late)).toarray()
            slopes = np.nan_to_num(spline(late, 1))
            slope, rows["by_scale"] = (
                gather @ slopes,
                -(gather @ (late * slopes)) - by_kernel @ guess.coefficients,
            )
            rows["end_slope"] += slope
            offset[:], clock_error[:] = 1, -slope * rows["end"]
        # The last three faults aren't linear, so their columns hold for changes from the guess.
        target, rows["exposure"] = rows["value"] + by_faults[:, -3:] @ faults[-3:], offset
        return Linearised(by_kernel, by_faults, self.surroundings.columns(rows, faults.leak), target, rows)


def clamped(knots: Floats, degree: int = SPLINE_DEGREE) -> Floats:
    return np.pad(knots, degree, "edge")


def basis(knots: Floats, lag: Floats) -> sparse.csr_array:
    """The B-splines at these lags; zero outside the knots."""
    inside = sparse.diags_array(((lag >= knots[0]) & (lag <= knots[-1])).astype(float))
    return inside @ BSpline.design_matrix(np.clip(lag, knots[0], knots[-1]), clamped(knots), SPLINE_DEGREE)


def _integrated_basis(knots: Floats, early: Floats, late: Floats) -> tuple[sparse.csr_array, Floats]:
    """Two factors whose product holds the B-splines' integrals from `early` to `late`."""
    degree, own = SPLINE_DEGREE + 1, clamped(knots)
    at_early, at_late = (
        BSpline.design_matrix(np.clip(lag, knots[0], knots[-1]), clamped(knots, degree), degree)
        for lag in (early, late)
    )
    areas = (own[degree:] - own[:-degree]) / degree
    return at_late - at_early, np.tri(len(areas) + 1, len(areas), -1) * areas
