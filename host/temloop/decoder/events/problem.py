"""A window's weighted least-squares problem, and what a set of events costs in it.

    cost = χ² + the χ² of spikes that would have fired and didn't + the priors' costs of the events and faults

That is −2·ln of the explanation's posterior probability, but for a constant.
"""

import math
from dataclasses import dataclass

import numpy as np

from temloop.decoder.arithmetic.fit import is_within, refine
from temloop.decoder.arithmetic.kalman import State
from temloop.decoder.arithmetic.regressors import Regressors, regressors_of
from temloop.decoder.arithmetic.scan import scan
from temloop.decoder.arithmetic.silence import unheard
from temloop.decoder.arithmetic.whitened import Whitened, joint_qr, residuals, weigh
from temloop.decoder.arithmetic.window import Window
from temloop.decoder.events.assumptions import EVENT_COST, FAULT_COST, PRIORS, Assumptions, cost_of
from temloop.decoder.events.budget import WorkBudget
from temloop.equations.rows import ROW, Estimates, Event, as_list, as_table
from temloop.model.records import Floats
from temloop.model.table import unfilled

NO_EVENTS = as_table([])
UNCALIBRATED_COST, UNHEARD_COST = cost_of(PRIORS.uncalibrated_size), cost_of(PRIORS.unheard_spike)
# The scan shows cos²(½) of a peak that is half a step off, and less where the other events must move far.
# So one that promises this much is worth a fit.
LEAST_GAIN = EVENT_COST / 2


@dataclass(slots=True)
class Fit:
    """Events in order of time. Those that the signal class forbids have an infinite `misfit` and `cost`."""

    problem: "Problem"
    events: list[Event]
    table: Estimates  # the same, for compiled code
    chi_square: float
    misfit: float  # with the unheard spikes'
    cost: float
    freedom: int

    def is_within(self, deviations: float) -> bool:
        return is_within(self.misfit, self.freedom, deviations)


class Problem:
    """On the window's rows before `stop`. With `rough`, it was weighed for events that may be incomplete."""

    def __init__(
        self,
        assumed: Assumptions,
        budget: WorkBudget,
        window: Window,
        regressors: Regressors,
        whitened: Whitened,
        weighed_for: Estimates,
        stop: int,
        rough: bool,
    ) -> None:
        self.assumed, self.budget, self.window, self.regressors = assumed, budget, window, regressors
        self.whitened, self._weighed_for, self.stop, self.rough = whitened, weighed_for, stop, rough
        self.faults = int(np.count_nonzero(window.rows["fault"][window.lead : stop]))
        self._basis: Floats | None = None

    @classmethod
    def weighed(
        cls,
        assumed: Assumptions,
        budget: WorkBudget,
        window: Window,
        regressors: Regressors,
        events: Estimates,
        scale: float,
        *,
        rough: bool,
        stop: int | None = None,
    ) -> "Problem":
        rows, width = window.band.shape
        budget.spend(rows * (10 + 4 * len(events) + (len(regressors.mean) + width / 4) * (1 + width / 50)))
        whitened = weigh(assumed.responses, window, regressors, events, scale, rough, unfilled(rows, ROW))
        return cls(
            assumed, budget, window, regressors, whitened, events, rows if stop is None else stop, rough
        )

    def reweighed(self, events: Estimates, window: Window | None = None) -> "Problem":
        """At these events, and for the same window with other faults if that is given."""
        window, scale = window or self.window, self.whitened.scale
        return self.weighed(
            self.assumed,
            self.budget,
            window,
            self.regressors,
            events,
            scale,
            rough=self.rough,
            stop=self.stop,
        )

    def with_every_tone(self, state: State) -> "Problem":
        """With the same weights, or a fit of this problem would be no fit of that."""
        window, events, scale = self.window, self._weighed_for, self.whitened.scale
        regressors = regressors_of(self.assumed.responses, window.rows, window.noticed, state, True)
        return self.weighed(self.assumed, self.budget, window, regressors, events, scale, rough=self.rough)

    def up_to(self, stop: int) -> "Problem":
        given = self.assumed, self.budget, self.window, self.regressors, self.whitened
        return Problem(*given, self._weighed_for, stop, self.rough)

    def fit(self, guess: list[Event]) -> Fit:
        assumed, window = self.assumed, self.window
        if self._basis is None:
            self._basis = joint_qr(self.whitened, NO_EVENTS, self.stop)[0]
        chi_square, steps = refine(
            self.whitened, self._basis, table := as_table(guess), assumed.responses.core
        )
        self.budget.spend((1 + steps) * self.stop * len(guess) * (4 + len(guess) / 8))
        events, prior_cost, allowed = as_list(table), FAULT_COST * self.faults, True
        earliest = window.earliest - assumed.responses.onset
        for event in events:
            calibrated = assumed.least_amplitude <= abs(event.amplitude) <= assumed.most_amplitude
            prior_cost += EVENT_COST if calibrated else EVENT_COST + UNCALIBRATED_COST
            allowed &= (event.carried or event.time >= earliest) and not event.amplitude * assumed.sign < 0
        misfit = chi_square + self._silence(table) if allowed else math.inf
        freedom = self.stop - window.lead - self.faults + len(window.prior) - 2 * len(events)
        return Fit(self, events, table, chi_square, misfit, misfit + prior_cost, freedom)

    def _silence(self, events: Estimates) -> float:
        """A χ² for the spikes that these events would have fired, where the rows have none."""
        window, rows = self.window, self.whitened.rows[self.window.lead : self.stop]
        until = window.heard_until if self.stop == len(window.rows) else -math.inf
        return UNHEARD_COST * unheard(
            self.assumed.responses, rows, events, window.tails, window.heard_from, until
        )

    def peaks(self, events: Estimates, since: float = -math.inf) -> list[float]:
        """The two best times for one more event that begins after `since`, if they are worth a fit."""
        assumed, q = self.assumed, joint_qr(self.whitened, events, self.stop)[0]
        times, tried = scan(
            assumed.responses, self.whitened, q, max(since, self.window.earliest), assumed.sign, LEAST_GAIN
        )
        self.budget.spend(tried * self.stop * (2 + len(q) / 30))
        return list(times.tolist())

    def residuals(self, events: Estimates) -> Floats:
        """What the events leave of each row, lead or live, in levels."""
        return residuals(self.assumed.responses, self.whitened, events, self.stop)
