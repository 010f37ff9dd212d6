"""Decode one run of a clock: feed the tracker its rows, estimate the noise, and give out its events."""

from collections.abc import Callable
from functools import partial

import numpy as np

from temloop.decoder.arithmetic.kalman import OFFSET, State
from temloop.decoder.arithmetic.window import Stream
from temloop.decoder.events.assumptions import Assumptions
from temloop.decoder.events.conditions import clear_values
from temloop.decoder.events.noise import NoiseEstimator, empty_log
from temloop.decoder.events.problem import NO_EVENTS
from temloop.decoder.events.tracker import EVENTS_AT_ONCE, Step, Tracker
from temloop.decoder.events.trains import Trains
from temloop.decoder.events.warming import Warming
from temloop.decoder.reporter import Reporter
from temloop.decoder.statuses import SPAN_MARGIN, Doubt
from temloop.equations.columns import subtract
from temloop.equations.covariance import SHAPE, add_shortfall, stated_variances
from temloop.equations.hum import MAINS, harmonics
from temloop.equations.reading import Equations
from temloop.equations.responses import Responses
from temloop.equations.rows import ROW, SOUND, Estimates, Rows, first_row_after
from temloop.model.machine import Machine
from temloop.model.records import Floats, Spikes
from temloop.model.signal import Signal
from temloop.model.table import joined, unfilled

# Puts a method's own figures in a fitted burst, from its rows and the noises' variances.
Estimator = Callable[[Rows, Floats, Estimates], None]

# A stream's start is decoded again if the noise is found to differ within these windows and cores. Learning
# it takes four estimates.
OPENING_WINDOWS, OPENING_IN_CORES, MOST_REPEATS = 32, 1000.0, 4
# Hum is told from events over a few of its cycles. So where hum is expected, a first pass over this many
# cycles, or these rows, estimates the state with which they are then decoded.
FIRST_PASS_CYCLES, MOST_FIRST_PASS_ROWS = 10, 4096
# A tick hides a change of scale of tick/core, which is this many times that in prior deviations. Rounding of
# exact times hides the second.
HIDDEN_BY_TICK, HIDDEN_BY_ROUNDING = 300.0, 1e-9


class Run:
    def __init__(
        self, machine: Machine, signal: Signal, responses: Responses, estimator: Estimator | None
    ) -> None:
        self._signal, self._responses, self._estimator = signal, responses, estimator
        self._assumed, self._equations = (
            Assumptions.of(machine, signal, responses),
            Equations(machine, responses, locking=True),
        )
        self._rows: Rows = unfilled(0, ROW)
        self._heard = False
        self._opening: list[Estimates] | None = []  # events that are held back
        self._last_time = -np.inf  # of those that weren't
        self._released_until = -np.inf  # a second decode's events before this have been given out
        self._repeats = 0
        self._needs_first_pass = machine.validity.hummed and bool(harmonics(min(MAINS), responses.core))
        stated = stated_variances(machine)
        # One amplitude takes up one channel's change of gain. Several channels each have their own.
        stated[SHAPE] += machine.validity.gain_std**2 * (len(machine.channels) > 1)
        self.noise = NoiseEstimator(responses, stated, machine.validity)
        self._warming = Warming(machine, signal, responses.core)
        self._new_tracker = partial(Tracker, machine, self._assumed, warming=self._warming)
        self.tracker = self._new_tracker(self.noise.stated, self.noise.log)
        self._reporter = Reporter(self._equations, responses, signal.burst_span)
        self._trains = Trains(machine)

    @property
    def stray_spikes(self) -> int:
        return self._reporter.stray_spikes + self.tracker.unexplained

    def add(self, spikes: Spikes, *, last: bool = False) -> Estimates:
        equations, found = self._equations, [NO_EVENTS]
        if len(spikes) and not self._heard:
            self._heard = True
            self.tracker.state.covariance[:] *= self._first_width(spikes.tick) ** 2
        self._rows = joined([self._rows, equations.add(spikes, last=last)])
        gaps = np.sort(equations.gaps.T, axis=1).copy()
        stream = Stream(self._rows, gaps, float(equations.horizon), float(equations.until))
        if self._needs_first_pass and not self._first_pass(stream):
            return NO_EVENTS
        step = Step(NO_EVENTS)
        while not step.needs_rows:
            most_events = 1 if self._estimator else EVENTS_AT_ONCE
            step = self.tracker.step(stream, most_events, apart=self._opening is not None)
            if self._estimator and len(step.events):
                self._estimate(self._estimator, step.events)
            if self.noise.doubtful:
                step.events["doubts"][step.events["doubts"] == 0] = Doubt.MISFIT
            before = self.tracker.variances.copy()
            if step.noise_due:
                self.noise.estimate(self.tracker.variances)
                self.tracker.wrong_machine = self.noise.wrong_machine
            found += self._released(step, noise_changed=bool((before != self.tracker.variances).any()))
        self._trains.doubt(events := joined(found))
        events = self._reporter.reported(events)
        self._forget()
        return events

    def _first_pass(self, stream: Stream) -> bool:
        """Estimate the nuisance state from the stream's start. False until that has come."""
        rows = stream.rows[:MOST_FIRST_PASS_ROWS]
        if not len(rows):
            return False
        end = rows["end"][0] + FIRST_PASS_CYCLES / min(MAINS)
        end = float(min(end, rows["end"][-1]) if len(rows) == MOST_FIRST_PASS_ROWS else end)
        if stream.horizon <= end:
            return False
        rows, horizon = rows[: first_row_after(rows, end)].copy(), np.inf if stream.until < end else end
        start, had_shown = Stream(rows, stream.gaps, horizon, min(stream.until, end)), self._warming.has_shown
        trial = self._new_tracker(self.noise.stated, empty_log())
        trial.state.covariance[:] = self.tracker.state.covariance
        steps = [trial.step(start)]
        while not steps[-1].needs_rows:
            steps.append(trial.step(start))
        if self._warming.has_shown != had_shown:
            return self._first_pass(stream)  # the state has taken up errors of shape
        doubts = joined(step.events for step in steps)["doubts"]
        if 2 * (doubts == 0).sum() > len(doubts) > 1:
            # These rows are about to count again, so they count by half here.
            self.tracker.state = State(trial.state.components, 2 * trial.state.covariance)
            self.tracker.position = self.tracker.position._replace(time=trial.position.time, windows=1)
        self._needs_first_pass = False
        return True

    def _first_width(self, tick: float) -> float:
        """A machine with no noise is a model, and starts as stated: more than a tick can hide is a jump."""
        if self.noise.stated.any():
            return 1.0
        return float(np.clip(HIDDEN_BY_TICK * tick / self._responses.core, HIDDEN_BY_ROUNDING, 1.0))

    def _released(self, step: Step, *, noise_changed: bool) -> list[Estimates]:
        """Early events wait while they misfit, or while the noise is being learned, to be decoded again."""
        events = step.events[~(step.events["time"] <= self._released_until)]
        if self._opening is None:
            return [events]
        held, position, responses = self._opening, self.tracker.position, self._responses
        held.append(events)
        doubts = (events := joined(held))["doubts"]
        now = self._equations.horizon if step.needs_rows else position.time + 2 * responses.reach
        began = self._rows["end"][0] if len(self._rows) else np.inf
        in_time = position.windows <= OPENING_WINDOWS and now < began + OPENING_IN_CORES * responses.core
        misfits = doubts & Doubt.MISFIT > 0
        is_stale = noise_changed or (step.noise_due and misfits.any() and not self._repeats)
        if in_time and is_stale and not self.noise.doubtful and self._repeats < MOST_REPEATS:
            self._start_again(events["time"])
            return []
        if in_time and (self.noise.unsettled or (misfits[:1].all() and doubts.all())):
            return []
        # What noise made can be dated anywhere.
        self._last_time = events["time"][doubts & Doubt.NOISE == 0].max(initial=self._last_time)
        self._opening = [] if in_time else None
        return held

    def _start_again(self, held: Floats) -> None:
        """What has been given out will be found again, and ends halfway to the next event."""
        known, last = self.tracker.known, self._last_time
        times = np.append(held, known["time"][~known["reported"]])
        following = times[times > max(last, self._released_until)].min(initial=last + self._responses.core)
        self._released_until = (last + following) / 2
        self.tracker = self._new_tracker(self.tracker.variances, self.noise.log)
        self._opening, self._repeats = [], self._repeats + 1

    def _estimate(self, estimator: Estimator, events: Estimates) -> None:
        """Hand each burst to the estimator, with rows from which all else that is known has been taken."""
        responses, tracker, times = self._responses, self.tracker, events["time"].copy()
        known, checked = tracker.known, first_row_after(self._rows, tracker.position.checked)
        offsets = clear_values(tracker.state)[tracker.state.components["role"] == OFFSET]
        first = 0
        while first < len(events):
            within = (
                times[first : first + self._signal.burst_size]
                <= times[first] + SPAN_MARGIN * self._signal.burst_span
            )
            own = slice(first, first := first + max(int(within.sum()), 1))
            began = times[own] + responses.onset
            rows = self._rows[first_row_after(self._rows, began[0]) : checked]
            rows = rows[: first_row_after(rows, began[-1] + responses.reach)].copy()
            add_shortfall(rows, tracker.variances)
            rows["value"] -= offsets[rows["channel"]] * rows["exposure"]
            others = np.abs(known["time"][:, None] - times[own]).min(axis=1) > 0
            subtract(responses, rows, known[others], 1.0, False)
            rows["back"] *= (rows["fault"] == SOUND).all()
            is_event = events["doubts"][own] & (Doubt.NOISE | Doubt.LONE_SPIKE) == 0
            if (rows["fault"] == SOUND).any() and is_event.all():
                estimator(rows[rows["fault"] == SOUND], tracker.variances, events[own])

    def _forget(self) -> None:
        """Keep only what a later window can need, so that memory stays flat."""
        position = self.tracker.position
        if self._opening is None:
            needed = position.boundary - 4 * self._responses.reach - 2 * self._signal.burst_span
            dropped = min(first_row_after(self._rows, needed), position.cursor)
            self._rows, self.tracker.position = (
                self._rows[dropped:],
                position._replace(cursor=position.cursor - dropped),
            )
            self._equations.forget_gaps(needed - 2 * self._responses.reach)
