"""Walk through the rows, window by window: predict, explain, judge, update, marginalise.

    rows = events + nuisance state + noise + faulty spikes

Plain windows go through the compiled loop, and all others through `_decode_window`. A window is decoded only
when all of its rows have come, so the events don't depend on how the spikes were batched.
"""

import math
from dataclasses import dataclass

import numpy as np

from temloop.decoder.arithmetic import plain
from temloop.decoder.arithmetic.activity import MOST_TAILS
from temloop.decoder.arithmetic.cusum import ResidualLog, count_rows, log_residuals
from temloop.decoder.arithmetic.kalman import COSINE, predict, update
from temloop.decoder.arithmetic.regressors import regressors_of
from temloop.decoder.arithmetic.window import Stream, Window, open_window
from temloop.decoder.events.assumptions import Assumptions
from temloop.decoder.events.budget import WorkBudget
from temloop.decoder.events.explain import Explainer, Explanation, Kind, may_patch_the_kernel
from temloop.decoder.events.faults import mark_sure_faults
from temloop.decoder.events.gate import LOOK_EVERY, gate_for
from temloop.decoder.events.history import LONG_RUN, History
from temloop.decoder.events.judge import Judged, doubt_neighbours, judged
from temloop.decoder.events.marginalise import NO_PRIOR, Marginalised, boundary_of, keep_faults, marginalise
from temloop.decoder.events.notice import Notice, notice
from temloop.decoder.events.nuisance import after_jump, as_calibrated, without_faint_hum
from temloop.decoder.events.problem import NO_EVENTS, Problem
from temloop.decoder.events.search import MOST_EVENTS
from temloop.decoder.events.warming import Warming
from temloop.decoder.statuses import Doubt
from temloop.equations.rows import EVENT, Estimates, Event, Rows, as_table, first_row_after
from temloop.model.machine import Machine
from temloop.model.records import Floats
from temloop.model.table import blank, joined

EVENTS_AT_ONCE = 2048


@dataclass(slots=True)
class Step:
    events: Estimates
    needs_rows: bool = False
    noise_due: bool = False  # whether the noise must be estimated before the next step


class Tracker:
    """All that passes from one window to the next. Its size doesn't depend on the stream's length."""

    def __init__(
        self, machine: Machine, assumed: Assumptions, variances: Floats, log: ResidualLog, warming: Warming
    ) -> None:
        self._machine, self._assumed, self._responses = machine, assumed, assumed.responses
        self.state, self.variances, self._log = (
            as_calibrated(machine, self._responses.core),
            variances.copy(),
            log,
        )
        self._warming = warming
        self._tones = np.flatnonzero(self.state.components["role"] >= COSINE)
        lag = self._responses.onset + self._responses.core / 8
        self.position = plain.Position(0, -math.inf, -math.inf, 0, 0.0, lag, 0)
        self._past, self._prior = blank(2 * MOST_TAILS + EVENTS_AT_ONCE, EVENT), NO_PRIOR
        self._open: list[Event] = []
        self._history, self._budget = History(assumed), WorkBudget()
        self.wrong_machine = False
        self.doubled = self.missed = 0
        self.unexplained = 0  # windows whose spikes fit nothing, and made no event

    def afresh(self, variances: Floats, log: ResidualLog) -> "Tracker":
        """One that is back at the stream's start."""
        return Tracker(self._machine, self._assumed, variances, log, self._warming)

    @property
    def known(self) -> Estimates:
        """The events that later rows may still hold."""
        return joined([self._past[: self.position.tails][-MOST_TAILS:], as_table(self._open)])

    def step(self, stream: Stream, most_events: int = EVENTS_AT_ONCE, *, apart: bool = False) -> Step:
        """Decode plain windows until they give so many events, and at most one window that isn't plain.

        With `apart`, that one's events never share a step with the others'.
        """
        history, tails = self._history, self.position.tails
        if tails + most_events + MOST_EVENTS > len(self._past):
            self._past[:MOST_TAILS] = self._past[tails - MOST_TAILS : tails]
            self.position = self.position._replace(tails=MOST_TAILS)
        # One misread window can leave a state that fits nothing, and so can never be put right.
        if history.misfit_events > LONG_RUN:
            self.state = as_calibrated(self._machine, self._responses.core)
            if history.restart(self.position.windows):
                self._budget.refill()
        if not self._may_be_plain():
            return self._decode_window(stream)
        events, outcome = self._decode_plain(stream, most_events)
        if outcome != plain.HANDED_BACK or (apart and len(events)):
            return Step(events, outcome == plain.NEEDS_ROWS, outcome == plain.NOISE_DUE)
        step = self._decode_window(stream)
        step.events = joined([events, step.events]) if len(events) else step.events
        return step

    def _may_be_plain(self) -> bool:
        is_busy = self._open or len(self._prior) or self.wrong_machine
        return self._assumed.burst_size == 1 and not is_busy

    def _decode_plain(self, stream: Stream, most_events: int) -> tuple[Estimates, int]:
        before, past = self.position, self._past[: self.position.tails + most_events]
        gate = gate_for(self._assumed, self._history, before.windows)
        variances = self._warming.added_to(self.variances, [])
        self.position, outcome = plain.decode_plain(
            self._responses, gate, stream, before, self.state, variances, self._log, past
        )
        if not (windows := self.position.windows - before.windows):
            return NO_EVENTS, outcome
        events = joined([past[before.tails : self.position.tails]])
        self._history.note_plain(windows, float(events["time"][-1]) if len(events) else None)
        self._budget.earn(self.position.cursor - before.cursor, lost=False)
        return events, outcome

    def _decode_window(self, stream: Stream) -> Step:
        history, position, tails = self._history, self.position, self._past[: self.position.tails]
        if position.cursor == len(stream.rows) and not len(self._prior):
            return Step(NO_EVENTS, needs_rows=True)
        noticed = notice(self._responses, stream.rows, position, tails, self._open, self.state)
        end = noticed.time + self._assumed.burst_span + self._responses.reach
        if stream.horizon <= end:
            return Step(NO_EVENTS, needs_rows=True)
        if (
            noticed.event
            and not (noticed.is_explained or self._open)
            and history.is_lost
            and self._budget.is_overdrawn
        ):
            return self._skip(stream.rows, noticed.event, end)

        self._budget.spend_window()
        predict(self.state, noticed.time - position.time if position.windows else 0.0)
        found, problem = self._explained(window := self._opened(stream, noticed.time, end), noticed)
        if self._warming.may_show and not found.is_clean:
            self._warming.has_shown = True
            found, problem = self._explained(window := self._opened(stream, noticed.time, end), noticed)
        misfit = found.kind is Kind.MISFIT
        result = judged(found.fit, problem, self.state, misfit=misfit)
        doubt_neighbours(problem, result.events, history.misfit_until)
        if credible := history.note(found, result.events, position.windows):
            self._log_residuals(found, result)
        self.unexplained += misfit and bool(noticed.event) and not result.events

        if problem.stop < len(window.rows) and not misfit:
            end = float(problem.window.rows["end"][-1])
        boundary = boundary_of(problem, result.events, end)
        history.note_boundary(found, result.events, boundary)
        self._follow_lag(noticed, result.events)
        left = marginalise(result, boundary, end, len(self.state.components))
        # What patches a kernel would pass into the state, as hum or drift that isn't there.
        if credible and not (misfit or may_patch_the_kernel(found.fit)):
            self.state = after_jump(self.state) if found.kind is Kind.JUMPED else self.state
            update(self.state, problem.regressors.places, *left.posterior)
        return self._move_on(stream.rows, problem, left)

    def _opened(self, stream: Stream, noticed: float, end: float) -> Window:
        history, cursor, tails = self._history, self.position.cursor, self._past[: self.position.tails]
        noise = self._warming.added_to(self.variances, self._open), self.state.covariance[0, 0]
        times = noticed, end, history.doubted, history.last_reported
        window = open_window(self._responses, stream, cursor, tails, self._prior, *noise, *times)
        mark_sure_faults(window.rows)
        return window

    def _explained(self, window: Window, noticed: Notice) -> tuple[Explanation, Problem]:
        """The explanation; and its problem, with every tone in it if this window looks for hum."""
        history, windows = self._history, self.position.windows
        looking = len(self._tones) > 0 and (
            windows < history.looks_for_hum_until(windows) or not windows % LOOK_EVERY
        )
        believed = without_faint_hum(self.state) if looking else self.state
        # A few cycles can't tell one tone from the next, so at first all are fitted, if any is there.
        every_tone = history.is_unsure_of_hum(windows) and bool(
            believed.components["measured"][self._tones].any()
        )
        believed = self.state if every_tone else believed
        regressors = regressors_of(self._responses, window.rows, window.noticed, believed, every_tone)
        guessed = [*self._open, noticed.event] if noticed.event and noticed.is_explained else self._open
        since = max(self.position.checked, window.earliest)
        explainer = Explainer(
            self._assumed, self._budget, window, regressors, self.state, self._open, guessed, since
        )
        if self.wrong_machine:
            found = None
        elif history.is_lost and self._budget.is_spent:
            found = explainer.first_try()
        else:
            found = explainer.best(history.jump_cost, history.is_unsure_of_hum(windows))
        if not (found and found.holds) or history.distrusts(found):
            found = explainer.as_misfit(self.variances, borne_out=history.bears_out_machine)
        if looking and not every_tone and found.kind in (Kind.AS_BEFORE, Kind.MISFIT):
            return found, found.fit.problem.with_every_tone(self.state)
        return found, found.fit.problem

    def _log_residuals(self, found: Explanation, result: Judged) -> None:
        problem, events, mean = result.problem, as_table(result.events), result.posterior.mean
        fit = math.inf if found.kind is Kind.MISFIT else found.fit.chi_square, found.fit.freedom
        log_residuals(self._log, self._responses, problem.whitened, problem.regressors, events, mean, *fit)

    def _follow_lag(self, noticed: Notice, events: list[Event]) -> None:
        for event in events if noticed.event else ():
            if event.time + self._responses.onset <= noticed.time and not (event.carried or event.doubts):
                self.position = self.position._replace(lag=noticed.time - event.time)

    def _move_on(self, rows: Rows, problem: Problem, left: Marginalised) -> Step:
        before, window = self.position, problem.window
        cursor, tails = (
            max(first_row_after(rows, left.boundary), before.cursor),
            before.tails + len(left.ended),
        )
        if problem.faults:
            doubled, missed = keep_faults(rows, before.cursor, cursor, window.rows[window.lead :])
            self.doubled, self.missed = self.doubled + doubled, self.missed + missed
        if left.ended:
            self._past[before.tails : tails] = as_table(left.ended)
        if len(left.complete):
            self._history.last_reported = min(
                float(left.complete["time"][-1]), left.boundary - self._responses.onset
            )
        self._open, self._prior = left.open, left.prior
        self.position = plain.Position(
            cursor,
            left.boundary,
            left.checked,
            before.windows + 1,
            window.noticed,
            before.lag,
            tails,
        )
        self._budget.earn(passed := cursor - before.cursor, lost=self._history.is_lost)
        return Step(left.complete, noise_due=count_rows(self._log.cusum, passed, self.variances))

    def _skip(self, rows: Rows, event: Event, end: float) -> Step:
        """Report the activity up to the time `end` as one misfit, with no fit and an unknown error."""
        history, cursor = self._history, first_row_after(rows, end)
        event.time_variance, event.amplitude_variance, event.doubts = math.inf, math.inf, Doubt.MISFIT
        event.time = history.last_reported = max(event.time, history.last_reported)
        history.doubted, history.misfit_until = end, float(rows["end"][cursor - 1])
        self._budget.earn(cursor - self.position.cursor, lost=True)
        self.position = self.position._replace(cursor=cursor, boundary=end, checked=end)
        return Step(as_table([event]))
