"""Decode one run of a clock: feed the tracker its rows, teach it the noise, and give out its events."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from temloop.decoder.events.conditions import clear_values
from temloop.decoder.events.learning import Learner
from temloop.decoder.events.memory import fresh_memory, fresh_samples
from temloop.decoder.events.search import MOST_EVENTS
from temloop.decoder.events.slow import OFFSET, Slow
from temloop.decoder.events.track import LESSON, WAITING, advance
from temloop.decoder.reporter import Reporter
from temloop.decoder.statuses import MISFIT, OK, SPAN_MARGIN
from temloop.equations.columns import subtract
from temloop.equations.covariance import remove_bias, stated_sizes
from temloop.equations.hum import MAINS, harmonics
from temloop.equations.reading import Equations
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, ROW, SOUND, Estimates, Rows, first_row_after
from temloop.model.machine import Machine
from temloop.model.records import Floats, Spikes
from temloop.model.signal import Signal
from temloop.model.table import blank, joined, unfilled

# Puts a method's own figures in a fitted burst, from its rows and the noise's sizes.
Estimator = Callable[[Rows, Floats, Estimates], None]

EVENTS_AT_ONCE = 2048
# A stream whose first events misfit is decoded again if its noise is learned within these windows and cores.
OPENING_WINDOWS, OPENING_IN_CORES = 32, 1000.0
# Hum is told from events over a few of its cycles, so the first events wait for this many, or these rows.
REHEARSED_CYCLES, MOST_REHEARSED_ROWS = 10, 4096
# In spreads, what a tick of one core could hide, and what the rounding of exact times could.
HIDDEN_BY_TICK, EXACT_SPREAD = 300.0, 1e-9


class Run:
    def __init__(
        self, machine: Machine, signal: Signal, responses: Responses, estimator: Estimator | None
    ) -> None:
        self._machine, self._signal, self._responses, self._estimator = machine, signal, responses, estimator
        self._equations = Equations(machine, responses)
        self._rows: Rows = unfilled(0, ROW)
        self._given: Estimates = blank(EVENTS_AT_ONCE + MOST_EVENTS, EVENT)
        self._heard = False
        self._opening: list[Estimates] | None = []
        self._unrehearsed = machine.validity.hummed and bool(harmonics(min(MAINS), responses.core))
        self.learner = Learner(responses, stated_sizes(machine))
        self.memory = fresh_memory(machine, signal, responses, self.learner.stated)
        self._reporter = Reporter(self._equations, responses, signal.burst_span)

    @property
    def stray_spikes(self) -> int:
        return self._reporter.stray_spikes + int(self.memory.progress[0].unexplained)

    def add(self, spikes: Spikes, *, last: bool = False) -> Estimates:
        equations = self._equations
        if len(spikes) and not self._heard:
            self._heard = True
            self.memory.slow.covariance[:] *= self._first_spread(spikes.tick) ** 2
        self._rows = joined([self._rows, equations.add(spikes, last=last)])
        gaps = np.sort(equations.gaps.T, axis=1).copy()
        found: list[Estimates] = [self._given[:0]]
        if self._unrehearsed and not self._rehearsed(gaps):
            return found[0]
        while True:
            progress, pause = self.memory.progress[0], bool(self._estimator) or self._opening is not None
            ends = equations.horizon, equations.until
            outcome = advance(
                self._responses, self.memory, self.learner.ring, self._rows, ends, gaps, self._given, pause
            )
            events, progress.given = self._given[: progress.given].copy(), 0
            if self._estimator and len(events):
                self._estimate(self._estimator, events)
            if self.learner.doubtful:
                events["status"][events["status"] == OK] = MISFIT
            if outcome == LESSON:
                self.learner.learn(self.memory.sizes)
                progress.wrong_machine = self.learner.wrong_machine
            found += self._released(events, outcome)
            if outcome == WAITING:
                break
        events = self._reporter.reported(joined(found))
        self._forget()
        return events

    def _rehearsed(self, gaps: Floats) -> bool:
        """Learn the slow state from the stream's start, to decode that again. False until it has come."""
        rows, ends = self._rows[:MOST_REHEARSED_ROWS], (self._equations.horizon, self._equations.until)
        if not len(rows):
            return False
        end = rows[0].end + REHEARSED_CYCLES / min(MAINS)
        end = min(end, rows[len(rows) - 1].end) if len(rows) == MOST_REHEARSED_ROWS else end
        if ends[0] <= end:
            return False
        trial, ring = deepcopy(self.memory), fresh_samples()
        ring.watch[0].rows = -MOST_REHEARSED_ROWS - 1  # so that no lesson is due
        rows = rows[: first_row_after(rows, end)].copy()
        limits = np.inf if ends[1] < end else end, min(ends[1], end)
        advance(self._responses, trial, ring, rows, limits, gaps, self._given, False)
        progress, reached = self.memory.progress[0], trial.progress[0]
        if 2 * (self._given[: reached.given]["status"] == OK).sum() > reached.given > 1:
            # These rows are about to count again, so they count by half here.
            self.memory = self.memory._replace(slow=Slow(trial.slow.parts, 2 * trial.slow.covariance))
            progress.time, progress.windows = reached.time, 1
        self._unrehearsed = False
        return True

    def _first_spread(self, tick: float) -> float:
        """A machine with no noise is a model, and starts near rest: more than a tick can hide is a jump."""
        if self.learner.stated.any():
            return 1.0
        return float(np.clip(HIDDEN_BY_TICK * tick / self._responses.core, EXACT_SPREAD, 1.0))

    def _released(self, events: Estimates, outcome: int) -> list[Estimates]:
        """The first events wait while they misfit, as the stated noise may only be too small."""
        if self._opening is None:
            return [events]
        held, progress, learner = self._opening, self.memory.progress[0], self.learner
        held.append(events)
        statuses = joined(held)["status"]
        now = self._equations.horizon if outcome == WAITING else progress.time + 2 * self._responses.reach
        began = self._rows[0].end if len(self._rows) else np.inf
        in_time = (
            progress.windows <= OPENING_WINDOWS and now < began + OPENING_IN_CORES * self._responses.core
        )
        if in_time and outcome == LESSON and (statuses == MISFIT).any() and not learner.doubtful:
            self.memory = fresh_memory(self._machine, self._signal, self._responses, self.memory.sizes)
            held.clear()
        elif in_time and (not len(statuses) or statuses[0] == MISFIT) and OK not in statuses:
            return []
        self._opening = None
        return held

    def _estimate(self, estimator: Estimator, events: Estimates) -> None:
        """Hand each burst to the estimator, with rows from which all else that is known has been taken."""
        responses, memory = self._responses, self.memory
        progress, times = memory.progress[0], events["time"].copy()
        known = joined([memory.tails[: progress.tails], memory.events[: progress.open]])
        offsets = clear_values(memory.slow)[memory.slow.parts["role"] == OFFSET]
        first = 0
        while first < len(events):
            within = (
                times[first : first + self._signal.burst_size]
                <= times[first] + SPAN_MARGIN * self._signal.burst_span
            )
            own = slice(first, first := first + max(int(within.sum()), 1))
            began = times[own] + responses.onset
            rows = self._rows[
                first_row_after(self._rows, began[0]) : first_row_after(self._rows, progress.checked)
            ]
            rows = rows[: first_row_after(rows, began[-1] + responses.reach)].copy()
            remove_bias(rows, memory.sizes)
            rows["value"] -= offsets[rows["channel"]] * rows["exposure"]
            others = np.abs(known["time"][:, None] - times[own]).min(axis=1) > 0
            subtract(responses, rows, known[others], 1.0, 0.0)
            rows["back"] *= (rows["fault"] == SOUND).all()
            if (rows["fault"] == SOUND).any() and (events["status"][own] >= 0).all():
                estimator(rows[rows["fault"] == SOUND], memory.sizes, events[own])

    def _forget(self) -> None:
        """Keep only what a later window can need, so that memory stays flat."""
        progress = self.memory.progress[0]
        if self._opening is None:
            needed = progress.boundary - 4 * self._responses.reach - 2 * self._signal.burst_span
            dropped = min(first_row_after(self._rows, needed), progress.cursor)
            self._rows, progress.cursor = self._rows[dropped:], progress.cursor - dropped
            self._equations.forget_gaps(needed - 2 * self._responses.reach)
