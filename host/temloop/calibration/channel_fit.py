"""Fit one channel: a coarse pilot, then the kernel's extent, the noise, and the final smoothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from temloop.calibration.alignment import MOST_CLOCK_ERROR, Lobe, highest_lobe
from temloop.calibration.noise import INPUT, LEVEL, likeliest_variances, sources, whitened
from temloop.calibration.regression import Faults, Guess, Linearised, Problem, basis
from temloop.calibration.smoothing import FREE, Solution, adapted_weights, place_knots, roughness_terms, solve
from temloop.decoder.layout import Model, Rows, build_model
from temloop.decoder.weights import with_guessed_slopes
from temloop.model.kernels import SPLINE_DEGREE
from temloop.model.machine import Channel, Crossing, IntegrateAndFire, Machine, Noise
from temloop.model.records import Floats, Waveform
from temloop.model.signal import DIRACS

# Lengths are in widths of the kernel's main lobe.
PILOT_STEP, PILOT_LENGTH, STEP = 1 / 8, 12.0, 1 / 20
MOST_BODY_KNOTS = 160
EARLIER_STARTS = (0.1, 0.4, 1.2)
LONGER_TAILS = (2.0, 4.0, 8.0, 16.0)
MOST_LEAK = 3.0
MOST_HALVINGS = 5
# Knots are added where the roughness is this fraction of its largest.
CORNER = 0.01
FIRST_SPIKES = 0.02
# The body ends where the kernel last exceeds this fraction of its peak.
BODY_HEIGHT = 0.04
# A longer kernel must gain this much log-evidence, or leave this fraction of the variance.
CLEARLY_BETTER, CLEARLY_SMALLER = 8.0, 0.75
# The noise that the first fits assume: of a spike's time, in widths, and of the trigger's level.
FIRST_TIMING, FIRST_LEVEL = 1e-4, 2e-3
# A prior this narrow, as a fraction of a fault's range, holds it at 0.
PINNED = 1e-15

Mask = np.typing.NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """A guess, with all that is needed to improve it or to fit it again on other rows."""

    problem: Problem
    guess: Guess
    lobe: Lobe
    whitener: Floats
    variances: Floats
    weights: Floats  # of the penalty's terms
    impulse: Waveform | None  # a measured response, with its peak at time 0
    clock_free: bool = True
    solution: Solution | None = None

    def stepped(self, system: Linearised, used: Mask | None = None) -> Self:
        """One Gauss-Newton step, on the `used` rows."""
        guess, width, shapes = self.guess, self.lobe.width, self._impulse_shapes()
        target = system.target - system.by_faults[:, -1] * guess.faults.clock_error
        if self.problem.integrates:
            # A high trip level also lengthens its row, which biases least squares by the level's variance.
            target += np.sign(system.rows["value"]) * self.variances[LEVEL]
        columns = np.column_stack([system.by_kernel, system.by_kernel @ shapes, system.by_faults, target])
        columns = whitened(self.whitener, columns)[slice(None) if used is None else used]
        kernel, others = np.split(columns[:, :-1], [len(guess.coefficients)], axis=1)
        # Loose priors hold the faults near 0 where the known events say nothing of them.
        level = 1 / width if self.problem.integrates else 1.0
        prior = np.array(Faults(level, 0.1, 0.1 * width, 0.3 / width, 0.1 if self.clock_free else PINNED))
        least = np.array(Faults(-np.inf, -0.9, 0.0, 0.0, -MOST_CLOCK_ERROR))
        most = np.array(Faults(np.inf, 0.9, width, MOST_LEAK / width, MOST_CLOCK_ERROR))
        for _ in range(3):
            solution = solve(
                np.pad(kernel, ((0, len(prior)), (0, 0))),
                np.vstack([others, np.pad(np.diag(1 / prior), ((0, 0), (shapes.shape[1], 0)))]),
                np.pad(columns[:, -1], (0, len(prior))),
                roughness_terms(guess.knots),
                self.weights,
            )
            gains, values = np.split(solution.others, [shapes.shape[1]])
            below_zero = (least == 0) & (values < 0) & (prior > PINNED * most)
            if not below_zero.any():
                break
            prior[below_zero] = PINNED * most[below_zero] / 2
        faults = Faults(*map(float, np.clip(values, least, most)))
        faults = faults._replace(clock_error=guess.faults.clock_error + faults.clock_error * self.clock_free)
        return replace(
            self, guess=Guess(guess.knots, solution.coefficients + shapes @ gains, faults), solution=solution
        )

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
            start, body_end, end, max(STEP * width, (body_end - start) / MOST_BODY_KNOTS), width / 3
        )
        return self.with_knots(knots)

    def with_knots(self, knots: Floats) -> Self:
        coefficients = _projected(knots, lambda lag: self.guess(lag) * np.exp(self.guess.faults.leak * lag))
        guess = Guess(knots, coefficients, self.guess.faults)
        return replace(self, guess=guess, weights=np.ones(len(knots)), solution=None)

    def with_noise(self, tick: float, residual: Floats | None = None, *, input_too: bool = True) -> Self:
        """Weight the rows by the noise in `residual`, by default the fit's own."""
        system = self.problem.linearise(self.guess)
        noise = sources(system.rows, self._with_unit_input_noise() if input_too else None)
        variances = likeliest_variances(
            noise, system.residual(self.guess) if residual is None else residual, tick
        )
        return replace(self, variances=variances, whitener=noise.whitener(variances))

    def keeping(self, kept: Mask) -> Self:
        problem = self.problem.keeping(kept)
        return replace(self, problem=problem, whitener=_first_whitener(problem.rows, self.lobe))

    def outline(self) -> tuple[Floats, Floats]:
        """The kernel from the first spikes on. Before them only its area is known."""
        lag = np.unique(np.linspace(self.guess.knots[:-1], self.guess.knots[1:], 17))
        lag = lag[lag >= min(np.quantile(self.lags(), FIRST_SPIKES), self.lobe.rise)]
        return lag, self.guess(lag)

    def lags(self) -> Floats:
        """How long after its event each spike of an event came."""
        began = self.problem.known.time[self.problem.owners(self.guess)]
        lags = self.problem.rows["end"] / (1 + self.guess.faults.clock_error) - began
        return lags[lags > self.guess.knots[0]]

    def _with_unit_input_noise(self) -> Model:
        trigger = (
            IntegrateAndFire(1.0, leak=self.guess.faults.leak)
            if self.problem.integrates
            else Crossing(1.0, 1.0)
        )
        channel = Channel(self.guess.kernel(self.lobe.width), trigger)
        return build_model(Machine((channel,), noise=Noise(input=1.0)), DIRACS)

    def _impulse_shapes(self) -> Floats:
        """The measured response and its slope, whose weights (gain and delay) are free of the penalty."""
        impulse, knots = self.impulse, self.guess.knots
        if impulse is None:
            return np.empty((len(self.guess.coefficients), 0))
        nudge = self.lobe.width / 20
        early, on_time, late = (
            _projected(
                knots,
                partial(
                    np.interp, xp=impulse.time + self.lobe.peak + shift, fp=impulse.value, left=0, right=0
                ),
            )
            for shift in (-nudge, 0.0, nudge)
        )
        return np.column_stack([on_time, late - early])


def _projected(knots: Floats, function: Callable[[Floats], Floats]) -> Floats:
    lag = np.unique(np.linspace(knots[:-1], knots[1:], 17))
    splines = basis(knots, lag)[:, FREE]
    coefficients = np.zeros(len(knots) + SPLINE_DEGREE - 1)
    coefficients[FREE] = np.linalg.solve((splines.T @ splines).toarray(), splines.T @ function(lag))
    return coefficients


def _first_whitener(rows: Rows, lobe: Lobe) -> Floats:
    variances = np.array([FIRST_TIMING * lobe.width, FIRST_LEVEL, FIRST_LEVEL / lobe.width * 3]) ** 2
    return sources(with_guessed_slopes(rows), None).whitener(variances)


def pilot(
    problem: Problem, lobe: Lobe, start: float, clock_error: float, impulse: Waveform | None
) -> ChannelFit:
    """A coarse fit, which finds the main lobe and the faults well enough to go on from."""
    width = lobe.width
    knots = place_knots(
        start, lobe.fall + 3 * width, lobe.fall + PILOT_LENGTH * width, PILOT_STEP * width, width / 2
    )
    guess = Guess(knots, np.zeros(len(knots) + SPLINE_DEGREE - 1), Faults(clock_error=clock_error))
    fit = ChannelFit(
        problem,
        guess,
        lobe,
        _first_whitener(problem.rows, lobe),
        np.zeros(INPUT),
        np.ones(len(knots)),
        impulse,
    )
    fit = fit.improved(3).improved(2, adapt=True)
    return replace(fit, lobe=highest_lobe(*fit.outline()))


def body_end(fit: ChannelFit) -> float:
    lag, value = fit.outline()
    return float(lag[np.abs(value) > BODY_HEIGHT * np.abs(value).max()][-1] + fit.lobe.width / 3)


def with_best_extent(fit: ChannelFit, start_known: bool) -> ChannelFit:
    """The shortest kernel that no longer one clearly beats."""
    start, body, width = fit.guess.knots[0], body_end(fit), fit.lobe.width

    def tried(first: float, last: float) -> tuple[ChannelFit, Solution]:
        trial = fit.with_extent(first, body, last).improved(2, adapt=True)
        assert trial.solution
        return trial, trial.solution

    best, score = tried(start, body + width / 4)
    for factor in LONGER_TAILS:
        longer, its_score = tried(start, start + factor * (body - start))
        if its_score.evidence > score.evidence + CLEARLY_BETTER:
            best, score = longer, its_score
    # Hardly a spike falls at the start, so only a smaller residual shows that the kernel begins earlier.
    for earlier in () if start_known else EARLIER_STARTS:
        longer, its_score = tried(start - earlier * width, best.guess.knots[-2])
        if its_score.variance < CLEARLY_SMALLER * score.variance:
            best, score = longer, its_score
    return best


def with_corners(fit: ChannelFit, tick: float) -> ChannelFit:
    """Halve the knot spacing where the kernel is roughest, for as long as that clearly helps."""
    for _ in range(MOST_HALVINGS):
        assert fit.solution
        knots = fit.guess.knots
        roughness = fit.solution.roughness * (knots > np.quantile(fit.lags(), FIRST_SPIKES))
        rough = np.convolve(roughness > CORNER * roughness.max(), np.ones(3), "same")[:-1] > 0
        finer = fit.with_knots(np.union1d(knots, (knots[:-1] + knots[1:])[rough] / 2)).improved(3, adapt=True)
        if len(knots) > 2 * MOST_BODY_KNOTS or not (
            finer.solution and finer.solution.variance < CLEARLY_SMALLER * fit.solution.variance
        ):
            break
        fit = finer.with_noise(tick, input_too=False).improved(1)
    return fit
