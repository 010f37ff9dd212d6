"""Decode one run of a clock: feed the tracker its rows, estimate the noise, and give out its events."""

from collections.abc import Callable

import numpy as np

from temloop.decoder.arithmetic.kalman import OFFSET
from temloop.decoder.arithmetic.window import Stream
from temloop.decoder.events.assumptions import Assumptions
from temloop.decoder.events.conditions import clear_values
from temloop.decoder.events.noise import NoiseEstimator
from temloop.decoder.events.opening import Opening
from temloop.decoder.events.problem import NO_EVENTS
from temloop.decoder.events.tracker import EVENTS_AT_ONCE, Step, Tracker
from temloop.decoder.events.trains import Trains
from temloop.decoder.events.warming import Warming
from temloop.decoder.reporter import Reporter
from temloop.decoder.statuses import SPAN_MARGIN, Doubt
from temloop.equations.columns import subtract
from temloop.equations.covariance import add_shortfall, stated_variances
from temloop.equations.reading import Equations
from temloop.equations.responses import Responses
from temloop.equations.rows import ROW, SOUND, Estimates, Rows, first_row_after
from temloop.model.machine import Machine
from temloop.model.records import Floats, Spikes
from temloop.model.signal import Signal
from temloop.model.table import joined, unfilled

# Puts a method's own figures in a fitted burst, from its rows and the noises' variances.
Estimator = Callable[[Rows, Floats, Estimates], None]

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
        warming = Warming(machine, signal, responses.core)
        stated = warming.from_the_start(stated_variances(machine))
        self.noise = NoiseEstimator(responses, stated, machine.validity)
        self.tracker = Tracker(machine, self._assumed, stated, self.noise.log, warming)
        self._opening = Opening(responses, self.noise, warming, hummed=machine.validity.hummed)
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
        if not self._opening.learn_hum(self.tracker, stream):
            return NO_EVENTS
        step = Step(NO_EVENTS)
        while not step.needs_rows:
            most_events = 1 if self._estimator else EVENTS_AT_ONCE
            step = self.tracker.step(stream, most_events, apart=not self._opening.is_over)
            if self._estimator and len(step.events):
                self._estimate(self._estimator, step.events)
            if self.noise.doubtful:
                step.events["doubts"][step.events["doubts"] == 0] = Doubt.MISFIT
            changed = False
            if step.noise_due:
                changed = self.noise.estimate(self.tracker.variances)
                self.tracker.wrong_machine = self.noise.wrong_machine
            self.tracker, released = self._opening.release(self.tracker, stream, step, noise_changed=changed)
            found += released
        self._trains.doubt(events := joined(found))
        events = self._reporter.reported(events)
        self._forget()
        return events

    def _first_width(self, tick: float) -> float:
        """A machine with no noise is a model, and starts as stated: more than a tick can hide is a jump."""
        if self.noise.stated.any():
            return 1.0
        return float(np.clip(HIDDEN_BY_TICK * tick / self._responses.core, HIDDEN_BY_ROUNDING, 1.0))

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
        if self._opening.is_over:
            needed = position.boundary - 4 * self._responses.reach - 2 * self._signal.burst_span
            dropped = min(first_row_after(self._rows, needed), position.cursor)
            self._rows, self.tracker.position = (
                self._rows[dropped:],
                position._replace(cursor=position.cursor - dropped),
            )
            self._equations.forget_gaps(needed - 2 * self._responses.reach)
