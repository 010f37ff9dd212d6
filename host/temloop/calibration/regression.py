"""One channel's equations, as functions of its kernel and of its trigger's faults. Its level is 1 throughout.

The residuals are in time. With r a row's residual in charge and s the slope at its spike t, the model fires
at t̂ = t + r/s. A change δ of the unknowns moves that by −J(t̂)·δ/s, where J holds the row's derivatives. So a
Gauss-Newton step fits r by J(t̂), and the rows' covariance supplies the 1/s.

J(t) would be the fit in charge. It holds the very error that it is fitted to, which draws a biased trigger
to a false optimum: a huge leak and bias fit every interval, whatever the input.
"""

from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import numpy as np

from temloop.calibration.basis import Basis
from temloop.calibration.surroundings import Surroundings
from temloop.equations.rows import Rows
from temloop.model.noise import Noise
from temloop.model.records import Floats, Ints, Mask
from temloop.model.table import joined
from temloop.model.triggers import Trigger
from temloop.model.triggers.base import Faults

AnyBasis = TypeVar("AnyBasis", bound=Basis)

# The step of a finite difference, in levels or in the basis's widths.
NUDGE = 1e-6
# The faults that change what a row gathers of the filter's output. The others change only its value.
REWEIGHING = "dead_time", "leak", "clock_error"
# r/s is a time only while the slope holds: for this share of the row, or of the width if that is shorter.
# Without a bias the slope is the response's own, and holds for far less.
MOST_SHIFT, MOST_SHIFT_UNBIASED = 0.5, 0.02


@dataclass(frozen=True, eq=False)
class Guess(Generic[AnyBasis]):
    basis: AnyBasis
    coefficients: Floats
    faults: Faults
    slow: Floats = field(default_factory=lambda: np.empty(0))  # for the problem's surroundings


@dataclass(frozen=True, eq=False)
class Linearised:
    """Near a guess, the rows are by_kernel @ coefficients + by_faults @ faults + by_slow @ slow = target."""

    by_kernel: Floats
    by_faults: Floats
    by_slow: Floats
    target: Floats
    rows: Rows  # as `Problem.explained` gives them

    def residual(self, guess: Guess[AnyBasis]) -> Floats:
        explained = self.by_kernel @ guess.coefficients + self.by_faults @ guess.faults
        return np.asarray(self.target - explained - self.by_slow @ guess.slow)


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows of the `trigger` as it was first guessed, on the mcu's clock, and their spikes' polarities."""

    rows: Rows
    polarity: Ints
    last_polarity: Ints  # of the spike before each
    trigger: Trigger
    surroundings: Surroundings = field(default_factory=Surroundings)
    origin: float = 0.0  # of the rows' times

    @property
    def is_biased(self) -> bool:
        """Whether the trigger was guessed to charge with no input."""
        return bool(self.rows["start_slope"].any())

    def since(self, origin: float) -> Self:
        rows = self.rows.copy()
        rows["start"] -= origin
        rows["end"] -= origin
        return replace(self, rows=rows, origin=self.origin + origin)

    @property
    def left_out(self) -> Floats:
        """The stretches of the mcu's time between the rows that span, a start and an end each."""
        ends = np.column_stack([self.rows["end"][:-1], self.rows["start"][1:]])
        return np.asarray(ends[self.rows["spans"][1:] & (self.rows["back"][1:] == 0)] + self.origin)

    def keeping(self, kept: Mask) -> Self:
        rows = self.rows.copy()
        rows["back"][1:] *= kept[:-1]
        return replace(
            self, rows=rows[kept], polarity=self.polarity[kept], last_polarity=self.last_polarity[kept]
        )

    def owners(self, guess: Guess[AnyBasis]) -> Ints:
        """For each row, the last piece of the known input that has begun when it ends."""
        end = self.rows["end"] / (1 + guess.faults.clock_error)
        return np.asarray(np.searchsorted(guess.basis.starts[1:], end))

    def explained(self, guess: Guess[AnyBasis], shift: Floats | float = 0.0) -> tuple[Rows, Floats]:
        """The rows on the true clock, with their ends shifted, and their residuals.

        A row's `value` is what the trigger says that the filter gave, and `target` what the guess says.
        """
        rows = self._equations(guess.faults, shift)
        slopes = guess.basis.slopes(rows, guess.coefficients, guess.faults.leak)
        rows["start_slope"] += slopes.start
        rows["end_slope"] += slopes.end
        rows["by_scale"], rows["target"] = slopes.by_scale, slopes.shares
        return rows, self._residual(rows, guess)

    def linearise(self, guess: Guess[AnyBasis]) -> Linearised:
        faults, basis = guess.faults, guess.basis
        rows, residual = self.explained(guess)
        interval = rows["end"] - rows["start"] if self.trigger.spans else np.gradient(rows["end"])
        most = MOST_SHIFT if self.is_biased else MOST_SHIFT_UNBIASED
        holds = np.abs(residual) < most * np.minimum(interval, basis.width) * np.abs(rows["end_slope"])
        shift = np.where(holds, residual / rows["end_slope"], 0.0) * (1 + faults.clock_error)
        fired, left = self.explained(guess, shift)

        rate, by_faults = 1 / basis.width if self.trigger.spans else 1.0, np.zeros((len(rows), len(faults)))
        units = Faults(
            rate, 1.0, rate, 1.0, basis.width, 1 / basis.width, basis.width / np.abs(rows["end"]).max()
        )
        for name in (*self.trigger.flaws, "clock_error"):
            step = NUDGE * getattr(units, name)
            nudged = replace(guess, faults=faults._replace(**{name: getattr(faults, name) + step}))
            moved = self._equations(nudged.faults, shift)
            change = fired["value"] - moved["value"]
            if name in REWEIGHING:
                moved["by_scale"] = fired["by_scale"]
                moved["target"] = basis.shares(moved, guess.coefficients, nudged.faults.leak)
                change = left - self._residual(moved, nudged)
            by_faults[:, Faults._fields.index(name)] = change / step
        bends = basis.bends(fired, guess.coefficients)
        by_kernel = (
            basis.columns(fired, faults.leak) * self.surroundings.gains(fired, bends, guess.slow)[:, None]
        )
        by_slow = self.surroundings.columns(fired, faults.leak, bends)
        target = residual + by_kernel @ guess.coefficients + by_faults @ faults + by_slow @ guess.slow
        return Linearised(by_kernel, by_faults, by_slow, target, rows)

    def _equations(self, faults: Faults, shift: Floats | float) -> Rows:
        rows, rate = joined([self.rows]), 1 + faults.clock_error
        rows["end"] = (rows["end"] + shift) / rate
        if not self.trigger.spans:  # its reference's phase was followed on the mcu's clock, once
            rows["start"], rows["value"] = rows["end"], rows["value"] - faults.offset
            return rows
        reader = self.trigger.calibrated(1.0, faults).reader(Noise(), 0.0)
        terms = reader.terms(rows["start"] / rate, rows["end"], self.polarity, self.last_polarity)
        for name in ("start", "value", "exposure", "carry", "start_slope", "end_slope"):
            rows[name] = getattr(terms, name)
        return rows

    def _residual(self, rows: Rows, guess: Guess[AnyBasis]) -> Floats:
        left: Floats = rows["value"] - rows["target"]
        if len(guess.slow):
            bends = guess.basis.bends(rows, guess.coefficients)
            left -= self.surroundings.columns(rows, guess.faults.leak, bends) @ guess.slow
        return left
