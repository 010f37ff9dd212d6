"""Notice where spikes keep step with the timer, so that their rounding errors don't average out.

A spike's rounding error e ends one row and starts the next, and that tie lets a fit average N spikes to σ/√N.
But if p intervals make a whole number of ticks, the errors repeat, and their mean stays near σ/p. The tie is
then cut once in p² rows, which leaves the fit no more averaging than the errors have. An integrator's lock
shows at once in its idle rows, whose values are slope·(eₙ − eₙ₋₁). A trigger that follows a level has none,
and locks on a steady slope of the signal, which shows as a run of equal intervals.

Where the slope changes sign at each spike, an even cycle's errors add up in every row as an offset would.
Such a run is worth about one row, so its kth has k² times the variance.
"""

import numpy as np

from temloop.model.records import Floats, Ints, Mask
from temloop.model.triggers.base import Terms

# Errors that move by this share of a tick at each spike pass through every value soon enough to average.
LEAST_DRIFT = 1 / 11
# A longer cycle leaves less error than the event's own spikes have.
LONGEST_CYCLE = 4
# Errors that do average still repeat an interval so many times in a row.
CHANCE_REPEATS = 3
# A run ends when the error wraps round, and the next begins. Ties cut in only a part of each run would keep
# errors of one sign, so they stay cut for so many rows.
HELD_ROWS = 16


class TickLock:
    """Of one channel whose rows span from spike to spike."""

    def __init__(self, follows_level: bool) -> None:
        self._follows_level = follows_level
        self._moves, self._intervals = np.full(LONGEST_CYCLE, np.inf), np.full(LONGEST_CYCLE, np.nan)
        self._count, self._repeats = 0, dict.fromkeys((1, 2, 4), 0)
        self._last_locked = -HELD_ROWS

    def follow(self, terms: Terms, time: Floats, tick: float) -> tuple[Mask, Floats | float]:
        """Which of the next rows share no rounding error with the one before; and their added variance."""
        with np.errstate(all="ignore"):
            moves = np.append(self._moves, terms.value / (terms.end_slope * tick))
        intervals = np.append(self._intervals, (time - terms.since) / tick)
        untied = self._steady_locks(intervals) if self._follows_level else self._idle_locks(moves)
        added: Floats | float = 0.0
        if terms.unreset:  # so its integrator turns round
            run = np.maximum(self._beyond_chance(intervals, 2), self._beyond_chance(intervals, 4))
            added = (run * tick * terms.end_slope) ** 2 / 6
        self._moves, self._intervals, self._count = (
            moves[len(time) :],
            intervals[len(time) :],
            self._count + len(time),
        )
        return untied, added

    def _idle_locks(self, moves: Floats) -> Mask:
        # Most rows are an event's, and move by far more than a tick.
        untied, places = (
            np.zeros(len(moves) - LONGEST_CYCLE, bool),
            np.flatnonzero(np.abs(moves[LONGEST_CYCLE:]) < 1),
        )
        drift, undecided = np.zeros(len(places)), np.ones(len(places), bool)
        for cycle in range(1, LONGEST_CYCLE + 1):
            drift += np.clip(moves[places + LONGEST_CYCLE + 1 - cycle], -LONGEST_CYCLE, LONGEST_CYCLE)
            is_locked = undecided & (np.abs(drift) < LEAST_DRIFT / cycle)
            locked, undecided = places[is_locked], undecided & ~is_locked
            untied[locked] = (self._count + locked) % cycle**2 == 0
        return untied

    def _steady_locks(self, intervals: Floats) -> Mask:
        is_locked = self._beyond_chance(intervals, 1) > 0
        places = self._count + np.arange(len(is_locked))
        last = np.maximum.accumulate(np.where(is_locked, places, self._last_locked))
        self._last_locked = int(last[-1])
        return np.asarray(places - last < HELD_ROWS)

    def _beyond_chance(self, intervals: Floats, cycle: int) -> Ints:
        """For each row, how many in a row have had the interval of the row a cycle before, less chance's."""
        repeats = np.abs(intervals[LONGEST_CYCLE:] - intervals[LONGEST_CYCLE - cycle : -cycle]) < 0.5
        places = np.arange(len(repeats))
        run = places - np.maximum.accumulate(np.where(repeats, -1 - self._repeats[cycle], places))
        self._repeats[cycle] = int(run[-1])
        return np.asarray(np.maximum(run - CHANCE_REPEATS, 0))
