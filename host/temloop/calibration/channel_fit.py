"""One channel's fit, and the single steps that improve it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, Self

import numpy as np
from scipy import linalg

from temloop.calibration.alignment import MOST_CLOCK_ERROR
from temloop.calibration.blocks import likeliest_variances, whitened, whitener_for
from temloop.calibration.deadline import check_deadline
from temloop.calibration.observations import stand_in
from temloop.calibration.regression import AnyBasis, Guess, Linearised, Problem
from temloop.calibration.smoothing import Solution, adapted_weights, solve
from temloop.calibration.surroundings import Residuals, Surroundings
from temloop.equations.covariance import LEVEL, SHAPE, TIMING, WANDER, guess_slopes
from temloop.equations.responses import Responses, tabulate
from temloop.model.errors import InputError
from temloop.model.machine import Channel, Machine
from temloop.model.noise import Noise
from temloop.model.records import Floats, Mask
from temloop.model.signal import DIRACS
from temloop.model.triggers.base import Faults

# Lengths are in the basis's widths, and rates in their inverse.
MOST_LEAK = 3.0
MOSTLY_ONE_WAY = 0.9
# The noise that the first fits assume: of a spike's time, of the trigger's level, and of the offset.
FIRST_TIMING, FIRST_LEVEL, FIRST_WANDER = 1e-4, 2e-3, 6e-3
# A prior this narrow, as a fraction of a fault's range, holds it at 0.
PINNED = 1e-15
# A fit has settled when a step changes its variance by under this share.
SETTLED, MOST_STEPS = 0.01, 12
# A trigger with a bias shows these only as a small change of that, and a slight bend. A fit would wander far
# along that valley, so they are held at 0 until all else has settled.
LOSSES = ("dead_time", "leak")
# Errors of the kernel under this share of the largest aren't kept.
NEGLIGIBLE_ERROR, MOST_ERRORS = 0.03, 12
# A larger model must gain this much log-evidence.
CLEARLY_BETTER = 8.0


@dataclass(frozen=True, eq=False)
class ChannelFit(Generic[AnyBasis]):
    """A guess, with all that is needed to improve it or to fit it again on other rows."""

    problem: Problem
    guess: Guess[AnyBasis]
    whitener: Floats
    variances: Floats  # of the noises
    weights: Floats | float = 1.0  # of the penalty's terms
    held: tuple[str, ...] = ()  # the faults that stay as guessed
    missed_spikes: int = 0  # whose rows are left out
    last_solution: Solution | None = None

    @classmethod
    def first(cls, problem: Problem, basis: AnyBasis, clock_error: float) -> Self:
        """One step from no response at all, which shows nothing of the clock."""
        guess = Guess(basis, np.zeros(basis.roughness_terms.shape[1]), Faults(clock_error=clock_error))
        held = LOSSES if problem.is_biased else ()
        fit = cls(problem, guess, _first_whitener(problem, basis.width), np.zeros(SHAPE + 1), held=held)
        return replace(fit.holding(clock_error=clock_error).improved(1), held=held)

    @property
    def basis(self) -> AnyBasis:
        return self.guess.basis

    @property
    def solution(self) -> Solution:
        assert self.last_solution is not None
        return self.last_solution

    @property
    def core(self) -> float:
        return self._responses().core

    @property
    def faults_std(self) -> Faults:
        return Faults(*self.solution.others_std[-len(Faults._fields) :].tolist())

    def kernel_errors(self) -> Floats:
        """The coefficients' covariance as its largest independent errors, a row each.

        The trigger's faults are taken as given, since an error that they share cancels in the rows.
        """
        spread = np.linalg.inv(np.linalg.qr(self.solution.information, "r"))
        _, sizes, ways = np.linalg.svd(
            self.basis.sampled(self.guess.faults.leak) @ spread, full_matrices=False
        )
        return np.asarray((ways @ spread.T)[sizes > NEGLIGIBLE_ERROR * sizes[0]][:MOST_ERRORS])

    def stepped(self, system: Linearised, used: Mask | None = None) -> Self:
        """One Gauss-Newton step, on the `used` rows."""
        guess, width, count = self.guess, self.basis.width, len(self.guess.coefficients)
        # The clock's error is solved for as a change, and the others whole.
        target = system.target - system.by_faults[:, -1] * guess.faults.clock_error
        measured = whitened(
            self.whitener, np.column_stack([system.by_kernel, system.by_slow, system.by_faults, target])
        )
        guide_kernel, guide_others = self.basis.guide(guess.coefficients, guess.faults.leak)
        # Loose priors hold the faults near 0 where the known input says nothing of them.
        level, free = 1 / width if self.problem.trigger.spans else 1.0, self._free_faults()
        prior = np.array(Faults(level, 0.1, level, 0.1, 0.1 * width, 0.3 / width, 0.1)) * np.where(
            free, 1, PINNED
        )
        least = np.array(Faults(-np.inf, -0.9, -np.inf, -0.3, 0.0, 0.0, -MOST_CLOCK_ERROR))
        most = np.array(Faults(np.inf, 0.9, np.inf, 0.5, width, MOST_LEAK / width, MOST_CLOCK_ERROR))
        kernel, faulty, target = np.split(measured if used is None else measured[used], [count, -1], axis=1)
        kernel = np.vstack([guide_kernel, kernel, np.zeros((len(prior), count))])
        target = np.pad(target[:, 0], (len(guide_kernel), len(prior)))
        weights = self.basis.stiffened(self.weights, system.rows)
        for _ in range(3):
            others = linalg.block_diag(
                guide_others, np.vstack([faulty, np.pad(np.diag(1 / prior), ((0, 0), (len(guess.slow), 0)))])
            )
            solution = solve(kernel, others, target, self.basis.roughness_terms, weights)
            values = solution.others[-len(prior) :]
            below_zero = (least == 0) & (values < 0) & (prior > PINNED * most)
            if not below_zero.any():
                break
            prior[below_zero] = PINNED * most[below_zero] / 2
        at_zero = (least == 0) & (prior < PINNED * most)
        faults = Faults(*(np.clip(values, least, most) * free * ~at_zero).tolist())
        faults = faults._replace(clock_error=guess.faults.clock_error + faults.clock_error)
        try:
            self.problem.trigger.calibrated(1.0, faults)
        except InputError as error:
            raise np.linalg.LinAlgError(f"the fit has left the triggers that exist: {error}") from error
        slow = solution.others[guide_others.shape[1] : -len(prior)]
        return replace(
            self, guess=Guess(self.basis, solution.coefficients, faults, slow), last_solution=solution
        )

    def improved(self, steps: int, *, adapt: bool = False) -> Self:
        fit = self
        for _ in range(steps):
            check_deadline()
            if adapt and fit.last_solution:
                fit = replace(fit, weights=adapted_weights(fit.solution.roughness))
            fit = fit.stepped(fit.problem.linearise(fit.guess))
        return fit

    def robustly(self, steps: int) -> Self:
        """With each row's last residual added to its deviation, so that one far off loses its say."""
        fit = self
        for _ in range(steps):
            left = fit.problem.explained(fit.guess)[1]
            fit = replace(fit, whitener=_first_whitener(fit.problem, fit.basis.width, left)).improved(1)
        return fit

    def settled(self) -> Self:
        fit = self.improved(1)
        for _ in range(MOST_STEPS):
            before, fit = fit.solution.variance, fit.improved(1)
            if abs(fit.solution.variance / before - 1) < SETTLED:
                break
        return fit

    def with_basis(self, basis: AnyBasis, coefficients: Floats) -> Self:
        guess = replace(self.guess, basis=basis, coefficients=coefficients)
        return replace(self, guess=guess, weights=1.0, last_solution=None)

    def holding(self, **faults: float) -> Self:
        guess = replace(self.guess, faults=self.guess.faults._replace(**faults))
        return replace(self, guess=guess, held=(*self.held, *faults))

    def with_evident_losses(self) -> Self:
        """Free each of the held losses that makes the spikes' times clearly likelier.

        Beside a bend, a loss would stand in for what a cubic leaves of it. So there it must halve the error.
        """
        fit, enough = self, CLEARLY_BETTER
        if self.problem.surroundings.bends:
            enough += len(self.problem.rows) * math.log(2)
        for name in [each for each in self.held if each in self.problem.trigger.flaws]:
            with suppress(np.linalg.LinAlgError):
                freer = replace(fit, held=tuple(each for each in fit.held if each != name)).settled()
                fit = freer if freer._log_likelihood() > fit._log_likelihood() + enough else fit
        return fit

    def with_noise(self, residual: Floats | None = None, *, smooth: bool) -> Self:
        """Weight the rows by the noise in `residual`, by default the fit's own."""
        (rows, own), responses = self.problem.explained(self.guess), self._responses(input_noise=smooth)
        residual, start = own if residual is None else residual, _first_variances(self.basis.width)
        variances = likeliest_variances(responses, rows, residual, start, smooth=smooth)
        return replace(self, variances=variances, whitener=whitener_for(responses, rows, variances))

    def in_surroundings(self, highest_tone: float = 0.0) -> Self:
        """Fit the hum, the drifts and the distortion that the residuals show, and no others."""
        shown = self.shown(highest_tone)
        return self if shown == self.problem.surroundings else self.with_surroundings(shown).improved(2)

    def shown(self, highest_tone: float) -> Surroundings:
        """The hum is the mains', or any tone up to the highest."""
        system, guess = self.problem.linearise(self.guess), self.guess
        left = system.rows["value"] - system.rows["target"]
        columns = whitened(self.whitener, np.column_stack([system.by_kernel, system.by_faults]))
        columns = columns[:, [True] * len(guess.coefficients) + self._free_faults()]
        others = linalg.orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300), 1e-9)
        bends = self.basis.bends(system.rows, guess.coefficients)
        residuals = Residuals(system.rows, left, guess.faults.leak, bends, self.whitener, others)
        return residuals.shown(self.core, highest_tone)

    def with_surroundings(self, surroundings: Surroundings) -> Self:
        """They start as near as they can to those before, as steps from no hum don't reach a loud one."""
        guess, slow = self.guess, np.zeros(surroundings.count)
        if len(slow) and len(guess.slow):
            rows = self.problem.explained(guess)[0]
            given = rows, guess.faults.leak, self.basis.bends(rows, guess.coefficients)
            before, columns = self.problem.surroundings.columns(*given), surroundings.columns(*given)
            sizes = np.linalg.norm(columns, axis=0) + 1e-300
            slow = linalg.lstsq(columns / sizes, before @ guess.slow, check_finite=False)[0] / sizes
        guess = replace(guess, slow=slow)
        return replace(self, problem=replace(self.problem, surroundings=surroundings), guess=guess)

    def keeping(self, kept: Mask) -> Self:
        problem = self.problem.keeping(kept)
        return replace(self, problem=problem, whitener=_first_whitener(problem, self.basis.width))

    def _log_likelihood(self) -> float:
        """The slopes turn the density of the residuals in charge into that of the spikes' times."""
        rows, residual = self.problem.explained(self.guess)
        squares = (whitened(self.whitener, residual[:, None]) ** 2).sum()
        return float(np.log(np.abs(rows["end_slope"])).sum() - len(rows) / 2 * np.log(squares))

    def _free_faults(self) -> list[bool]:
        """With one polarity the level is held, or no kernel and no threshold would fit anything."""
        free = {*self.problem.trigger.flaws, "clock_error"} - set(self.held)
        if abs(self.problem.polarity.mean()) >= MOSTLY_ONE_WAY:
            free -= {"asymmetry", "residue"}
        return [name in free for name in Faults._fields]

    def _responses(self, *, input_noise: bool = False) -> Responses:
        leak = self.guess.faults.leak
        trigger = self.problem.trigger.calibrated(1.0, Faults(leak=leak))
        channel = Channel(self.basis.noise_kernel(self.guess.coefficients, leak), trigger)
        return tabulate(Machine((channel,), noise=Noise(input=float(input_noise))), DIRACS)


def _first_variances(width: float) -> Floats:
    stds = np.zeros(SHAPE + 1)
    stds[[TIMING, LEVEL, WANDER]] = FIRST_TIMING * width, FIRST_LEVEL, FIRST_WANDER / width
    return stds**2


def _first_whitener(problem: Problem, width: float, left: Floats | float = 0.0) -> Floats:
    rows = problem.rows.copy()
    guess_slopes(rows, 0.0)
    rows["variance"] += left**2
    return whitener_for(tabulate(stand_in(problem.trigger, width), DIRACS), rows, _first_variances(width))
