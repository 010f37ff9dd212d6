"""Notice where idle spikes keep step with the timer, so that their rounding errors don't average out.

A spike's rounding error e ends one row and starts the next, and that tie lets a fit average N idle spikes to
σ/√N. But if p idle intervals make a whole number of ticks, the errors repeat, and their mean stays near σ/p.
With no input a row's value is slope·(eₙ − eₙ₋₁), so the last p rows show that lock. The tie is then cut once
in p² rows, which leaves the fit no more averaging than the errors have.

Where the slope changes sign at each spike, an even cycle's errors add up in every row as an offset would. A
run of N such rows is worth one, so each has N times its variance.
"""

import numpy as np

from temloop.model.records import Floats, Mask
from temloop.model.triggers.base import Terms

# Errors that move by this share of a tick at each spike pass through every value soon enough to average.
LEAST_DRIFT = 1 / 11
# A longer cycle leaves less error than the event's own spikes have.
LONGEST_CYCLE = 4
# N: about the most idle rows in a window.
RUN = 256


class TickLock:
    """Of one channel."""

    def __init__(self) -> None:
        self._last, self._count = np.full(LONGEST_CYCLE - 1, np.inf), 0

    def follow(self, terms: Terms, tick: float) -> tuple[Mask, Floats]:
        """Which of the next rows share no rounding error with the one before; and their added variance."""
        values = terms.value
        with np.errstate(all="ignore"):
            moves = np.append(self._last, values / (terms.end_slope * tick))
        count, untied, coherent = len(values), np.zeros(len(values), bool), np.zeros(len(values))
        # Most rows are an event's, and move by far more than a tick.
        places = np.flatnonzero(np.abs(moves[-count:]) < 1)
        drift, undecided = np.zeros(len(places)), np.ones(len(places), bool)
        for cycle in range(1, LONGEST_CYCLE + 1):
            drift += np.clip(moves[places + LONGEST_CYCLE - cycle], -LONGEST_CYCLE, LONGEST_CYCLE)
            is_locked = undecided & (np.abs(drift) < LEAST_DRIFT / cycle)
            locked, undecided = places[is_locked], undecided & ~is_locked
            untied[locked] = (self._count + locked) % cycle**2 == 0
            # An integrator that isn't reset turns round.
            if terms.unreset and cycle % 2 == 0:
                coherent[locked] = RUN * (values[locked] / (cycle - 1)) ** 2
        self._last, self._count = moves[count:], self._count + count
        return untied, coherent
