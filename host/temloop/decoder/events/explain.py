"""Choose a window's cheapest explanation: as things were, with hum, or after a jump of the nuisance state.

Where none fits, `as_misfit` gives the events that there would be if the machine were roughly right.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from temloop.decoder.arithmetic.fit import weights_suit
from temloop.decoder.arithmetic.kalman import State
from temloop.decoder.arithmetic.posterior import posterior_of
from temloop.decoder.arithmetic.regressors import Regressors, regressors_of
from temloop.decoder.arithmetic.whitened import joint_qr
from temloop.decoder.arithmetic.window import Window
from temloop.decoder.events.assumptions import (
    CANCELLING_IN_CORES,
    DWARFED,
    ENOUGH,
    EVENT_COST,
    FAILS,
    FITS,
    Assumptions,
)
from temloop.decoder.events.budget import WorkBudget
from temloop.decoder.events.nuisance import after_jump
from temloop.decoder.events.problem import Fit, Problem
from temloop.decoder.events.search import improved, pruned
from temloop.decoder.events.stages import search_in_stages
from temloop.equations.covariance import MOST_DENSE_ROWS, SHAPE, SHAPE_IN_CORES, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Event, as_table, first_row_after, thinned
from temloop.model.records import Floats

# Events that leave less than this share of the values' power give slopes that are right to a few percent.
ROUGHLY = 1e-3
# Each squares the scale's error, so these take any that is followed down to a float's rounding.
MOST_RESCALINGS = 5
# A misfit's events are found as if the shape were wrong by this share.
WRONG_SHAPE = 0.1
# Two rows fix an event, two check it, and two more would fix the next.
JUST_BEGUN_ROWS = 6
# A window's noise is the assumed one to about a third in variance, which this many rows would tell.
NOISE_KNOWN_AS_ROWS = 20


class Kind(Enum):
    AS_BEFORE = auto()
    WITH_HUM = auto()
    JUMPED = auto()
    MISFIT = auto()


@dataclass(slots=True)
class Explanation:
    fit: Fit
    kind: Kind
    holds: bool  # whether the fit is within the noise that it assumed, on enough of the window to go on
    cost: float  # infinite unless it holds on the whole window

    @property
    def is_clean(self) -> bool:
        is_usual = self.kind in (Kind.AS_BEFORE, Kind.WITH_HUM) and self.fit.is_within(FITS)
        return is_usual and not may_patch_the_kernel(self.fit)


@dataclass(slots=True)
class Explainer:
    """`known` events explain the window's rows up to the time `since`, and `guessed` may explain all."""

    assumed: Assumptions
    budget: WorkBudget
    window: Window
    regressors: Regressors  # for the state as believed
    state: State
    known: list[Event]
    guessed: list[Event]
    since: float

    def first_try(self) -> Explanation:
        """With no search."""
        fit = self._first_fit(self.window, self.regressors, self.guessed)[0]
        return Explanation(
            fit, Kind.AS_BEFORE, holds := fit.is_within(ENOUGH), fit.cost if holds else math.inf
        )

    def best(self, jump_cost: float, hum_unsure: bool) -> Explanation:
        crowded = self.assumed.is_crowd(self.known)
        best = self._searched(self.regressors, None if crowded else self.guessed)
        if self._could_beat(best, EVENT_COST) and not (best.cost < math.inf and best.fit.is_within(FITS)):
            best = _better(best, self._searched(self.regressors, self.guessed if crowded else None))
        if hum_unsure and self._is_open(best, 0.0):
            with_hum = self._with_every_tone(self.state)
            if len(with_hum.places) > len(self.regressors.places):
                best = self._challenged(best, Kind.WITH_HUM, with_hum, 0.0)
        if self._is_open(best, jump_cost):
            best = self._challenged(
                best, Kind.JUMPED, self._with_every_tone(after_jump(self.state)), jump_cost
            )
        return best

    def _with_every_tone(self, state: State) -> Regressors:
        return regressors_of(self.assumed.responses, self.window.rows, self.window.noticed, state, True)

    def _challenged(self, best: Explanation, kind: Kind, regressors: Regressors, extra: float) -> Explanation:
        """The better of `best` and an explanation with other regressors, whose prior costs `extra`."""
        trial = self._searched(regressors, best.fit.events if best.cost < math.inf else self.guessed)
        trial.kind, trial.cost = kind, trial.cost + extra
        return _better(best, trial)

    def as_misfit(self, variances: Floats, *, borne_out: bool) -> Explanation:
        responses = self.assumed.responses
        window = _loosened(responses, self.window, variances, borne_out)
        # Whatever the signal class says, what is there comes back.
        assumed = replace(self.assumed, sign=0) if self.assumed.sign else self.assumed
        loose = Explainer(
            assumed, self.budget, window, self.regressors, self.state, self.known, self.guessed, self.since
        )
        found = loose._searched(
            regressors_of(responses, window.rows, window.noticed, self.state, False), self.guessed
        )
        found.kind = Kind.MISFIT
        return found

    def _could_beat(self, best: Explanation, extra: float) -> bool:
        """Whether a further try would win if it fitted with no more than the known events and a burst."""
        least = extra + best.fit.freedom + EVENT_COST * (len(self.known) + self.assumed.burst_size)
        return least <= best.cost and not self.budget.is_spent

    def _is_open(self, best: Explanation, extra: float) -> bool:
        is_settled = (
            best.cost < math.inf and best.fit.is_within(ENOUGH) and not self._has_faint_events(best.fit)
        )
        return not is_settled and self._could_beat(best, extra)

    def _has_faint_events(self, fit: Fit) -> bool:
        """Whether some are small enough to be a change of the nuisance state instead."""
        sizes = [abs(event.amplitude) for event in fit.events]
        return bool(sizes) and min(sizes) < max(DWARFED * max(sizes), self.assumed.least_amplitude)

    def _first_fit(
        self, window: Window, regressors: Regressors, guess: list[Event]
    ) -> tuple[Fit, list[Event]]:
        """The fit near the guess, weighed at itself if it is roughly right; and where to search from."""
        table, scale, core = as_table(guess), 1 + regressors.mean[0], self.assumed.responses.core
        problem = Problem.weighed(self.assumed, self.budget, window, regressors, table, scale, rough=True)
        fit, values = problem.fit(guess), problem.whitened.columns[-1]
        if not problem.whitened.guessed and weights_suit(fit.table, table, core):
            fit = pruned(fit)
            if fit.is_within(ENOUGH):
                return fit, guess
        if not fit.chi_square < ROUGHLY * (values @ values) + 2 * problem.stop:
            return fit, guess
        settled = _settled(fit)
        if settled.problem.whitened.scale == scale or settled.is_within(FITS):
            return settled, settled.events
        problem = Problem.weighed(
            self.assumed, self.budget, window, regressors, fit.table, scale, rough=False
        )
        return problem.fit(fit.events), fit.events

    def _searched(self, regressors: Regressors, guess: list[Event] | None) -> Explanation:
        """From a guess at the whole window; or with none, from the known events in stages."""
        if guess is None:
            known, scale = as_table(self.known), 1 + regressors.mean[0]
            problem = Problem.weighed(
                self.assumed, self.budget, self.window, regressors, known, scale, rough=True
            )
            fit = search_in_stages(problem, self.known, self.since)
        else:
            fit, before = self._first_fit(self.window, regressors, guess)
            if not fit.problem.rough and fit.is_within(ENOUGH):
                return Explanation(fit, Kind.AS_BEFORE, True, fit.cost)
            fit = improved(fit, before, self.since)
        if fit.is_within(FAILS):
            was_rough, fit = fit.problem.rough, _settled(fit)
            # Guessed slopes overstate the timing noise, which can hide an event or a fault.
            if was_rough and not fit.is_within(ENOUGH):
                fit = improved(fit, fit.events, self.since)
                fit = _settled(fit) if fit.is_within(FAILS) else fit
        holds, is_whole = self._holds(fit), fit.problem.stop == len(self.window.rows)
        return Explanation(fit, Kind.AS_BEFORE, holds, fit.cost if holds and is_whole else math.inf)

    def _holds(self, fit: Fit) -> bool:
        """The rows that fit will do if they pass what was noticed. The rest can wait."""
        rows, stop = self.window.rows, fit.problem.stop
        # Several new events with hardly a degree of freedom can fit anything. With fewer of those than
        # unknowns, they can still fit anything roughly.
        new = len(fit.events) - len(self.window.prior) // 2
        if new > self.assumed.burst_size + 1 and fit.freedom < (new if fit.is_within(FITS) else 2 * new):
            return False
        return fit.is_within(FAILS) and (
            stop == len(rows) or bool(rows["end"][stop - 1] > self.window.noticed)
        )


def _better(best: Explanation, trial: Explanation) -> Explanation:
    return trial if trial.cost < best.cost or (trial.holds and not best.holds) else best


def _settled(fit: Fit) -> Fit:
    """Weigh the rows by the fit's own slopes and fit again, following the time scale if it moves far."""
    problem, chi_square = fit.problem, math.inf
    window, regressors, stop, scale = problem.window, problem.regressors, problem.stop, problem.whitened.scale
    if stop < len(window.rows):
        window = window._replace(rows=window.rows[:stop], band=window.band[:stop], heard_until=-math.inf)
    for _ in range(MOST_RESCALINGS):
        problem = Problem.weighed(
            problem.assumed, problem.budget, window, regressors, fit.table, scale, rough=False
        )
        fit, values = problem.fit(fit.events), problem.whitened.columns[-1]
        # The scale's column is a tangent, and is wrong by the square of the step.
        if values @ values < regressors.prior[0, 0] ** 4 or not 1 < fit.chi_square < chi_square / 4:
            break
        mean = posterior_of(joint_qr(problem.whitened, fit.table, stop)[1], regressors.mean, scale).mean
        chi_square, scale = fit.chi_square, 1 + mean[2 * len(fit.events)]
    # An F-test: where the rows scatter more than they should, so does the χ² that one more event takes.
    excess = (fit.chi_square + NOISE_KNOWN_AS_ROWS) / (max(fit.freedom, 0) + NOISE_KNOWN_AS_ROWS)
    return pruned(fit, max(1.0, excess) if fit.is_within(FAILS) else 1.0)


def _loosened(responses: Responses, window: Window, variances: Floats, borne_out: bool) -> Window:
    rows, loose = thinned(window.rows[window.lead :], MOST_DENSE_ROWS // 4), variances.copy()
    loose[SHAPE] += WRONG_SHAPE**2
    band = shared_noise(responses, rows, loose)
    # A smooth error alone would leave each row's own noise no slack. So each gets a share of a peak output,
    # which an integrator adds up. A wrong kernel errs anywhere, and the peak is the window's. That can hide a
    # small event beside a large one, so for a kernel that is borne out it is the nearest rows'.
    span = SHAPE_IN_CORES / 2 * responses.core if borne_out else math.inf
    weights = np.where(rows["integrates"], rows["exposure"], 1.0)
    outputs = np.abs(rows["value"]) / np.where(weights > 0, weights, np.inf)
    for own in (rows["channel"] == channel for channel in range(len(responses.channels))):
        # The largest output may be a second stamp's.
        most, ends = sorted([0.0, 0.0, *outputs[own].tolist()])[-2], rows["end"][own]
        peaks = (np.minimum(outputs[own], most) * (np.abs(ends[:, None] - ends) <= span)).max(1, initial=0.0)
        band[own, -1] += (WRONG_SHAPE * peaks * weights[own]) ** 2
    until = window.heard_until if len(rows) == len(window.rows) - window.lead else -math.inf
    return window._replace(rows=rows, lead=0, band=band, heard_until=until)


def may_patch_the_kernel(fit: Fit, *, only_new: bool = False) -> bool:
    """Whether these could be fewer events through another kernel, which can fit just as exactly.

    Such events are dwarfed by a neighbour or nearly cancel one, outside any burst that the signal allows.
    """
    assumed, rows, events = fit.problem.assumed, fit.problem.window.rows, fit.events
    if len(events) <= assumed.burst_size:
        return False
    # The last event may have only just begun, and then its size means nothing.
    if len(rows) - first_row_after(rows, events[-1].time + assumed.responses.onset) < JUST_BEGUN_ROWS:
        events = events[:-1]
    suspects = [each for each in events if not (only_new and each.carried)]
    for event in suspects if len(events) > assumed.burst_size else ():
        for other in events:
            apart = abs(other.time - event.time) / assumed.responses.core
            least_size = abs(other.amplitude) - ENOUGH * math.sqrt(abs(other.amplitude_variance))
            dwarfed = apart < 1 and abs(event.amplitude) < DWARFED * least_size
            if dwarfed or (apart < CANCELLING_IN_CORES and event.amplitude * other.amplitude < 0):
                return True
    return False
