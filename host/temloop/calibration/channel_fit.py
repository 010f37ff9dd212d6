"""One channel's fit, and the single steps that improve it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from temloop.calibration.alignment import MOST_CLOCK_ERROR, Lobe
from temloop.calibration.blocks import likeliest_variances, whitened, whitener_for
from temloop.calibration.observations import stand_in
from temloop.calibration.regression import Guess, Linearised, Problem, basis
from temloop.calibration.smoothing import FREE, Solution, adapted_weights, place_knots, roughness_terms, solve
from temloop.calibration.surroundings import Residuals
from temloop.equations.covariance import LEVEL, SHAPE, TIMING, WANDER, guess_slopes
from temloop.equations.responses import Responses, tabulate
from temloop.model.kernels import SPLINE_DEGREE
from temloop.model.machine import Channel, Machine
from temloop.model.noise import Noise
from temloop.model.records import Floats, Mask, Waveform
from temloop.model.signal import DIRACS
from temloop.model.triggers.base import Faults

# Lengths are in widths of the kernel's main lobe, and rates in their inverse.
STEP, WIDEST_STEP = 1 / 20, 1 / 3
MOST_BODY_KNOTS = 160
MOST_LEAK = 3.0
MOSTLY_ONE_WAY = 0.9
# How far an oscilloscope trace is trusted, as a fraction of its peak.
IMPULSE_ERROR = 0.01
# The fraction of the spikes that come too early to show the kernel's shape.
FIRST_SPIKES = 0.02
# The noise that the first fits assume: of a spike's time, of the trigger's level, and of the offset.
FIRST_TIMING, FIRST_LEVEL, FIRST_WANDER = 1e-4, 2e-3, 6e-3
# A prior this narrow, as a fraction of a fault's range, holds it at 0.
PINNED = 1e-15


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """A guess, with all that is needed to improve it or to fit it again on other rows."""

    problem: Problem
    guess: Guess
    lobe: Lobe
    whitener: Floats
    variances: Floats  # of the noises
    weights: Floats  # of the penalty's terms
    impulse: Waveform | None  # a measured response, with its peak at time 0
    clock_free: bool = True
    solution: Solution | None = None

    def stepped(self, system: Linearised, used: Mask | None = None) -> Self:
        """One Gauss-Newton step, on the `used` rows."""
        guess, width, count = self.guess, self.lobe.width, len(self.guess.coefficients)
        target = system.target - system.by_faults[:, -1] * guess.faults.clock_error
        target += system.rows["shortfall"] * self.variances[LEVEL]
        measured = whitened(
            self.whitener, np.column_stack([system.by_kernel, system.by_slow, system.by_faults, target])
        )
        scope_kernel, scope_others = self._impulse_rows()
        # Loose priors hold the faults near 0 where the known events say nothing of them. With one polarity
        # the asymmetry is held, or a zero kernel and a zero threshold would fit anything.
        both_ways = (
            abs(
                np.sign(
                    self.problem.rows["value"]
                    + self.problem.rows["start_slope"] * self.problem.rows["exposure"]
                ).mean()
            )
            < MOSTLY_ONE_WAY
        )
        level, free = 1 / width if self.problem.spans else 1.0, set(self.problem.trigger.flaws)
        free = free - ({"asymmetry"} if not both_ways else set()) | (
            {"clock_error"} if self.clock_free else set()
        )
        prior = np.array(Faults(level, 0.1, level, 0.1 * width, 0.3 / width, 0.1))
        prior[[name not in free for name in Faults._fields]] *= PINNED
        least = np.array(Faults(-np.inf, -0.9, -np.inf, 0.0, 0.0, -MOST_CLOCK_ERROR))
        most = np.array(Faults(np.inf, 0.9, np.inf, width, MOST_LEAK / width, MOST_CLOCK_ERROR))
        kernel, faulty, target = np.split(measured if used is None else measured[used], [count, -1], axis=1)
        kernel = np.vstack([scope_kernel, kernel, np.zeros((len(prior), count))])
        target = np.pad(target[:, 0], (len(scope_kernel), len(prior)))
        for _ in range(3):
            others = linalg.block_diag(
                scope_others, np.vstack([faulty, np.pad(np.diag(1 / prior), ((0, 0), (len(guess.slow), 0)))])
            )
            solution = solve(kernel, others, target, roughness_terms(guess.knots), self.weights)
            values = solution.others[-len(prior) :]
            below_zero = (least == 0) & (values < 0) & (prior > PINNED * most)
            if not below_zero.any():
                break
            prior[below_zero] = PINNED * most[below_zero] / 2
        values = np.clip(values, least, most) * [name in free for name in Faults._fields]
        faults = Faults(*map(float, values))
        faults = faults._replace(clock_error=guess.faults.clock_error + faults.clock_error * self.clock_free)
        slow = solution.others[scope_others.shape[1] : -len(prior)]
        return replace(self, guess=Guess(guess.knots, solution.coefficients, faults, slow), solution=solution)

    def improved(self, steps: int, *, adapt: bool = False) -> Self:
        fit = self
        for _ in range(steps):
            if adapt and fit.solution:
                fit = replace(fit, weights=adapted_weights(fit.solution.roughness))
            fit = fit.stepped(fit.problem.linearise(fit.guess))
        return fit

    def with_extent(self, start: float, body_end: float, end: float) -> Self:
        width = self.lobe.width
        knots = place_knots(
            start, body_end, end, max(STEP * width, (body_end - start) / MOST_BODY_KNOTS), WIDEST_STEP * width
        )
        return self.with_knots(knots)

    def with_knots(self, knots: Floats) -> Self:
        coefficients = _projected(knots, lambda lag: self.guess(lag) * np.exp(self.guess.faults.leak * lag))
        guess = replace(self.guess, knots=knots, coefficients=coefficients)
        return replace(self, guess=guess, weights=np.ones(len(knots)), solution=None)

    def with_noise(self, residual: Floats | None = None, *, smooth: bool = True) -> Self:
        """Weight the rows by the noise in `residual`, by default the fit's own."""
        system, responses = self.problem.linearise(self.guess), self._responses(input_noise=smooth)
        rows, residual = system.rows, system.residual(self.guess) if residual is None else residual
        rows["value"] -= self.guess.faults.offset * rows["exposure"]
        variances = likeliest_variances(responses, rows, residual, first_variances(self.lobe), smooth=smooth)
        return replace(self, variances=variances, whitener=whitener_for(responses, rows, variances))

    def in_surroundings(self) -> Self:
        """Fit the hum and the drifts that the residuals show, and no others."""
        system, guess = self.problem.linearise(self.guess), self.guess
        left = system.residual(guess) + system.by_slow @ guess.slow
        columns = whitened(self.whitener, np.column_stack([system.by_kernel, system.by_faults]))
        others = linalg.orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300), 1e-9)
        shown = Residuals(system.rows, left, guess.faults.leak, self.whitener, others).shown(
            self._responses().core
        )
        if shown == self.problem.surroundings:
            return self
        guess = replace(guess, slow=np.zeros(shown.columns(system.rows[:2], 0.0).shape[1]))
        return replace(self, problem=replace(self.problem, surroundings=shown), guess=guess).improved(2)

    def keeping(self, kept: Mask) -> Self:
        problem = self.problem.keeping(kept)
        return replace(self, problem=problem, whitener=first_whitener(problem, self.lobe))

    def outline(self) -> tuple[Floats, Floats]:
        """The kernel from the first spikes on. Before them only its area is known."""
        lag = np.unique(np.linspace(self.guess.knots[:-1], self.guess.knots[1:], 17))
        lag = lag[lag >= min(np.quantile(self.lags(), FIRST_SPIKES), self.lobe.rise)]
        return lag, self.guess(lag)

    def lags(self) -> Floats:
        """How long after its event each spike of an event came."""
        began = self.problem.known.time[self.problem.owners(self.guess)]
        lags = self.problem.rows["end"] / (1 + self.guess.faults.clock_error) - began
        return np.asarray(lags[lags > self.guess.knots[0]])

    def _responses(self, *, input_noise: bool = False) -> Responses:
        trigger = self.problem.trigger.calibrated(1.0, Faults(leak=self.guess.faults.leak))
        channel = Channel(self.guess.kernel(self.lobe.width), trigger)
        return tabulate(Machine((channel,), noise=Noise(input=float(input_noise))), DIRACS)

    def _impulse_rows(self) -> tuple[Floats, Floats]:
        """Rows that tie the kernel to the measured response, whose gain and delay are unknown."""
        impulse, guess, width = self.impulse, self.guess, self.lobe.width
        if impulse is None or not guess.coefficients.any():
            return np.empty((0, len(guess.coefficients))), np.empty((0, 0))
        lag = guess.knots[
            (guess.knots > impulse.time[0] + self.lobe.peak)
            & (guess.knots < impulse.time[-1] + self.lobe.peak)
        ]
        early, on_time, late = (
            np.interp(lag - self.lobe.peak + side * width / 10, impulse.time, impulse.value)
            for side in (-1, 0, 1)
        )
        deviation = IMPULSE_ERROR * abs(guess(np.array([self.lobe.peak]))[0])
        kernel = basis(guess.knots, lag).toarray() * np.exp(-guess.faults.leak * lag)[:, None]
        return kernel / deviation, np.column_stack([on_time, late - early])


def _projected(knots: Floats, function: Callable[[Floats], Floats]) -> Floats:
    lag = np.unique(np.linspace(knots[:-1], knots[1:], 17))
    splines = basis(knots, lag)[:, FREE]
    coefficients = np.zeros(len(knots) + SPLINE_DEGREE - 1)
    coefficients[FREE] = np.linalg.solve((splines.T @ splines).toarray(), splines.T @ function(lag))
    return coefficients


def first_variances(lobe: Lobe) -> Floats:
    stds = np.zeros(SHAPE + 1)
    stds[[TIMING, LEVEL, WANDER]] = FIRST_TIMING * lobe.width, FIRST_LEVEL, FIRST_WANDER / lobe.width
    return stds**2


def first_whitener(problem: Problem, lobe: Lobe) -> Floats:
    rows = problem.rows.copy()
    guess_slopes(rows, 0.0)
    return whitener_for(tabulate(stand_in(problem.trigger, lobe.width), DIRACS), rows, first_variances(lobe))
