"""Walk through the rows, window by window: predict, explain, judge, update, marginalise.

Plain windows go through the compiled loop, and all others through `_decode_window`. A window is decoded only
when all of its rows have come, so the events don't depend on how the spikes were batched.
"""

import math
from dataclasses import dataclass

from temloop.decoder.arithmetic.activity import MOST_TAILS, first_active, first_guess
from temloop.decoder.arithmetic.cusum import KEPT, ResidualLog, count_rows, log_residuals
from temloop.decoder.arithmetic.kalman import COSINE, predict, update
from temloop.decoder.arithmetic.plain import (
    HANDED_BACK,
    LAG_WINDOWS,
    NEEDS_ROWS,
    NOISE_DUE,
    Position,
    decode_plain,
)
from temloop.decoder.arithmetic.regressors import regressors_of
from temloop.decoder.arithmetic.window import Stream, Window, open_window
from temloop.decoder.events.assumptions import PRIORS, Assumptions, cost_of
from temloop.decoder.events.budget import Budget
from temloop.decoder.events.explain import Explainer, Explanation, Kind, may_patch_the_kernel
from temloop.decoder.events.gate import EXPLAINED, LOOK_EVERY, gate_for
from temloop.decoder.events.inheritance import GapWake, are_told_apart, doubt_the_sound
from temloop.decoder.events.judge import PILED_UP, Judged, doubt_neighbours, judged
from temloop.decoder.events.marginalise import NO_PRIOR, boundary_of, keep_faults, marginalise
from temloop.decoder.events.nuisance import after_jump, as_calibrated, without_faint_hum
from temloop.decoder.events.problem import NO_EVENTS, Problem
from temloop.decoder.events.search import MOST_EVENTS
from temloop.decoder.statuses import LEAST_FREEDOM, Doubt
from temloop.equations.rows import EVENT, Estimates, Event, Rows, as_table, first_row_after
from temloop.model.machine import Machine
from temloop.model.records import Floats
from temloop.model.table import blank, joined

EVENTS_AT_ONCE = 2048
# More misfits in a row than any one cluster of events makes.
LONG_RUN = 8
# Hum that is absent is looked for in all of so many first windows.
FIRST_WINDOWS = 64
# With this many more doubtful windows than clean ones of late, and at a stream's start, the state is unsettled.
MOST_DOUBTFUL = 3


@dataclass(slots=True)
class Step:
    events: Estimates
    needs_rows: bool = False
    noise_due: bool = False  # whether the noise must be estimated before the next step


@dataclass(slots=True)
class History:
    """What the last windows were like."""

    doubtful: int = MOST_DOUBTFUL  # up by one for each with a doubtful event, and down for each without
    misfits: int = 0  # windows in a row
    misfit_events: int = 0  # since the last that had no doubt
    jumps: int = 0  # windows in a row that were best explained by a jump of the state
    restarted_at: int = 0  # the count of windows when the state last started afresh
    doubted: float = -math.inf  # the boundary of the last that had a doubtful event, or fitted nothing
    misfit_until: float = -math.inf  # the rows up to this time were left with no explanation
    last_reported: float = -math.inf


class Tracker:
    """All that passes from one window to the next. Its size doesn't depend on the stream's length."""

    def __init__(self, machine: Machine, assumed: Assumptions, variances: Floats, log: ResidualLog) -> None:
        responses = assumed.responses
        self._machine, self._assumed, self.variances, self._log = machine, assumed, variances.copy(), log
        self.state = as_calibrated(machine, responses.core)
        self._has_tones = bool((self.state.components["role"] >= COSINE).any())
        self.position = Position(
            0, -math.inf, -math.inf, 0, 0.0, responses.onset + responses.core / 8, 0.0, 0
        )
        self._past, self._prior = blank(2 * MOST_TAILS + EVENTS_AT_ONCE, EVENT), NO_PRIOR
        self._open: list[Event] = []
        self._history, self._wake, self._budget = History(), GapWake(responses.reach), Budget()
        self.wrong_machine = False
        self.doubled = self.missed = 0
        self.unexplained = 0  # windows whose spikes fit nothing, and made no event

    @property
    def known(self) -> Estimates:
        """The events that later rows may still hold."""
        return joined([self._past[: self.position.tails][-MOST_TAILS:], as_table(self._open)])

    def step(self, stream: Stream, most_events: int = EVENTS_AT_ONCE) -> Step:
        """Decode one window, or as many plain ones as give so many events."""
        history, tails = self._history, self.position.tails
        if tails + max(most_events, MOST_EVENTS) > len(self._past):
            self._past[:MOST_TAILS] = self._past[tails - MOST_TAILS : tails]
            self.position = self.position._replace(tails=MOST_TAILS)
        # One misread window can leave a state that fits nothing, and so can never be put right.
        if history.misfit_events > LONG_RUN:
            self.state = as_calibrated(self._machine, self._assumed.responses.core)
            history.misfit_events, history.restarted_at = 0, self.position.windows
        if not self._may_be_plain():
            return self._decode_window(stream)
        plain, outcome = self._decode_plain(stream, most_events)
        if outcome != HANDED_BACK:
            return Step(plain, outcome == NEEDS_ROWS, outcome == NOISE_DUE)
        step = self._decode_window(stream)
        step.events = joined([plain, step.events]) if len(plain) else step.events
        return step

    def _may_be_plain(self) -> bool:
        history = self._history
        in_wake = history.misfits and self._wake.last_stand_in > -math.inf
        return self._assumed.burst_size == 1 and not (self._open or self.wrong_machine or in_wake)

    def _decode_plain(self, stream: Stream, most_events: int) -> tuple[Estimates, int]:
        history, before = self._history, self.position
        look_until = max(history.restarted_at + FIRST_WINDOWS, before.windows + history.doubtful)
        gate = gate_for(self._assumed, history.doubted, history.misfit_until, look_until)
        past = self._past[: before.tails + most_events]
        self.position, outcome = decode_plain(
            self._assumed.responses, gate, stream, before, self.state, self.variances, self._log, past
        )
        windows, count = self.position.windows - before.windows, self.position.tails - before.tails
        if windows:
            history.doubtful, history.misfits, history.jumps = max(history.doubtful - windows, 0), 0, 0
            self._wake.clear()
            self._budget.earn(self.position.cursor - before.cursor, lost=False)
        if not count:
            return NO_EVENTS, outcome
        events = joined([past[before.tails : self.position.tails]])
        history.misfit_events, history.last_reported = 0, float(events["time"][-1])
        return events, outcome

    def _decode_window(self, stream: Stream) -> Step:
        assumed, history, position, responses = (
            self._assumed,
            self._history,
            self.position,
            self._assumed.responses,
        )
        if position.cursor == len(stream.rows) and not len(self._prior):
            return Step(NO_EVENTS, needs_rows=True)
        tails, known = self._past[: position.tails], as_table(self._open)
        noticed, active = self._notice(stream.rows, tails, known)
        end = noticed + assumed.burst_span + responses.reach
        if stream.horizon <= end:
            return Step(NO_EVENTS, needs_rows=True)

        guessed = self._open
        if active is not None:
            rows, scale = stream.rows[position.cursor :], 1 + self.state.components["value"][0]
            time, amplitude, explained = first_guess(
                responses, rows, active - position.cursor, tails, known, noticed - position.lag, scale
            )
            if explained > EXPLAINED:
                guessed = [*guessed, Event(time, amplitude)]
            elif history.misfits > LONG_RUN and self._budget.is_overdrawn and not self._open:
                return self._skip(stream.rows, Event(noticed - position.lag, amplitude), end)
        self._budget.spend_window(skipped=False)
        predict(self.state, noticed - position.time if position.windows else 0.0)
        window = open_window(
            responses,
            stream,
            position.cursor,
            tails,
            self._prior,
            self.variances,
            noticed,
            end,
            history.doubted,
            history.last_reported,
        )
        if window.near_gap:
            self._wake.last_gap = noticed
        elif not (len(self._prior) or history.misfits):
            self._wake.clear()
        found, problem = self._explained(window, guessed)

        misfit = found.kind is Kind.MISFIT
        result = judged(found.fit, problem, self.state, misfit=misfit, piled_up=position.piled_up > PILED_UP)
        doubt_neighbours(problem, result.events, history.misfit_until)
        patches = may_patch_the_kernel(found.fit)
        credible = self._hand_on_doubt(found, result.events, patches)
        lag = self._note(found, result.events, patches, was_active=active is not None)
        if credible and (not misfit or self._tells_of_noise(found)):
            chi_square, events = math.inf if misfit else found.fit.chi_square, as_table(result.events)
            log_residuals(
                self._log,
                responses,
                problem.whitened,
                problem.regressors,
                events,
                result.posterior.mean,
                chi_square,
                found.fit.freedom,
            )
        if problem.stop < len(window.rows) and not misfit:
            end = float(problem.window.rows["end"][-1])
        return self._leave(
            stream.rows, problem, result, end, lag, misfit=misfit, learn=credible and not misfit
        )

    def _skip(self, rows: Rows, event: Event, end: float) -> Step:
        """Report the activity up to the time `end` as one misfit, with no fit. Nothing is known of its error."""
        history, cursor = self._history, first_row_after(rows, end)
        event.time_variance, event.amplitude_variance, event.doubts = math.inf, math.inf, Doubt.MISFIT
        event.time = history.last_reported = max(event.time, history.last_reported)
        history.doubted, history.misfit_until = end, float(rows["end"][cursor - 1])
        self._budget.spend_window(skipped=True)
        self._budget.earn(cursor - self.position.cursor, lost=True)
        self.position = self.position._replace(cursor=cursor, boundary=end, checked=end)
        return Step(as_table([event]))

    def _notice(self, rows: Rows, tails: Estimates, known: Estimates) -> tuple[float, int | None]:
        """When the next window's activity begins, and its first active row if it has one."""
        responses, position, ends = self._assumed.responses, self.position, rows["end"]
        latest = ends[position.cursor] + responses.reach if position.cursor < len(rows) else math.inf
        for event in self._open:
            if not event.carried:
                first = max(first_row_after(rows, event.time + responses.onset), position.cursor)
                latest = min(latest, ends[first]) if first < len(rows) else latest
            elif not event.reported or latest > position.boundary + 2 * responses.reach:
                latest = min(latest, position.boundary)
        first, stop = (
            max(first_row_after(rows, position.checked), position.cursor),
            first_row_after(rows, latest),
        )
        active = first_active(responses, rows[:stop], first, tails, known, self.state)
        return (float(ends[active]), active) if active < stop else (float(latest), None)

    def _explained(self, window: Window, guessed: list[Event]) -> tuple[Explanation, Problem]:
        """The explanation, and its problem with every tone in it if this window looks for hum."""
        assumed, history, windows = self._assumed, self._history, self.position.windows
        hum_unsure = windows - history.restarted_at < FIRST_WINDOWS
        looking = self._has_tones and (hum_unsure or history.doubtful or not windows % LOOK_EVERY)
        believed = without_faint_hum(self.state) if looking else self.state
        regressors = regressors_of(assumed.responses, window.rows, window.noticed, believed, False)
        since = max(self.position.checked, window.earliest)
        explainer = Explainer(
            assumed, self._budget, window, regressors, self.state, self._open, guessed, since
        )
        found = None
        if history.misfits > LONG_RUN and self._budget.is_spent and not self.wrong_machine:
            found = explainer.first_try()
        elif not self.wrong_machine:
            unsettled = history.doubtful / MOST_DOUBTFUL
            jump_cost = (1 - unsettled) * cost_of(PRIORS.jump) + unsettled * cost_of(
                PRIORS.jump_when_unsettled
            )
            found = explainer.best(jump_cost, hum_unsure)
        if not (found and found.holds) or (
            history.doubtful == MOST_DOUBTFUL
            and may_patch_the_kernel(found.fit)
            and not self._wake.expects_stand_ins(window.noticed)
        ):
            found = explainer.as_misfit(self.variances)
        problem = found.fit.problem
        if looking and found.kind in (Kind.AS_BEFORE, Kind.MISFIT):
            regressors = regressors_of(
                assumed.responses, problem.window.rows, window.noticed, self.state, True
            )
            problem = Problem.weighed(
                problem.assumed,
                self._budget,
                problem.window,
                regressors,
                found.fit.table,
                problem.whitened.scale,
                rough=False,
            )
        return found, problem

    def _hand_on_doubt(self, found: Explanation, events: list[Event], patches: bool) -> bool:
        """Flag the events that inherit a doubt, and return whether their residuals may teach noise and drift."""
        history, window, misfit = self._history, found.fit.problem.window, found.kind is Kind.MISFIT
        credible = are_told_apart(events)
        if (misfit or patches) and self._wake.expects_stand_ins(window.noticed):
            self._wake.last_stand_in = window.noticed
        if self._wake.bends(window.noticed):
            credible = False
            doubt_the_sound(events, Doubt.AFTER_GAP)
        if found.kind is not Kind.JUMPED:
            history.jumps *= misfit
            return credible
        # Events too close to tell apart can pass for a jump once. A real one shows again, in other events.
        # At a stream's start it needs no such proof.
        history.jumps += 1
        is_first = self.position.windows == history.restarted_at
        if credible and (is_first or history.jumps >= (4 if len(window.prior) else 2)):
            self.state = after_jump(self.state)
            return True
        doubt_the_sound(events, Doubt.BENT)
        return False

    def _note(self, found: Explanation, events: list[Event], patches: bool, *, was_active: bool) -> float:
        """Bring the history up to date, and return the lag."""
        assumed, history, lag = self._assumed, self._history, self.position.lag
        noticed, misfit = found.fit.problem.window.noticed, found.kind is Kind.MISFIT
        doubtful = misfit or patches
        self.unexplained += misfit and was_active and not events
        for event in events:
            if event.time + assumed.responses.onset <= noticed and not event.carried:
                history.misfit_events = (
                    history.misfit_events + (event.doubts == Doubt.MISFIT) if event.doubts else 0
                )
                doubtful |= bool(event.doubts) or abs(event.amplitude) < assumed.least_amplitude
                if was_active and not event.doubts:
                    lag += (noticed - event.time - lag) / LAG_WINDOWS
        history.doubtful = min(max(history.doubtful + (1 if doubtful else -1), 0), MOST_DOUBTFUL)
        history.misfits = history.misfits + 1 if misfit else 0
        return lag

    def _tells_of_noise(self, found: Explanation) -> bool:
        """Whether a misfit is of the noise or the kernel, and not of a search among events that overlap."""
        events, window, responses = found.fit.events, found.fit.problem.window, self._assumed.responses
        close = sum(abs(event.time - events[0].time) < responses.core for event in events)
        is_whole = (
            0 < close <= self._assumed.burst_size and events[0].time + responses.onset <= window.noticed
        )
        return found.holds and ((is_whole and not len(window.prior)) or self._history.misfits > LONG_RUN)

    def _leave(
        self,
        rows: Rows,
        problem: Problem,
        result: Judged,
        end: float,
        lag: float,
        *,
        misfit: bool,
        learn: bool,
    ) -> Step:
        """Move past the window, whose events explain its rows up to the time `end`."""
        history, position, window, onset = (
            self._history,
            self.position,
            problem.window,
            self._assumed.responses.onset,
        )
        boundary = boundary_of(problem, result.events, end)
        if misfit or any(event.doubts and event.time + onset < boundary for event in result.events):
            history.doubted = boundary
        if misfit and len(window.rows):
            history.misfit_until = min(boundary, float(window.rows["end"][-1]))
        cursor = max(first_row_after(rows, boundary), position.cursor)
        if problem.faults:
            doubled, missed = keep_faults(rows, position.cursor, cursor, window.rows[window.lead :])
            self.doubled, self.missed = self.doubled + doubled, self.missed + missed
        self._budget.earn(cursor - position.cursor, lost=history.misfits > LONG_RUN)

        left = marginalise(problem, result, boundary, len(self.state.components))
        if learn:
            update(self.state, problem.regressors.places, *left.posterior)
        self._open, self._prior, tails = left.open, left.prior, position.tails + len(left.ended)
        if left.ended:
            self._past[position.tails : tails] = as_table(left.ended)
        if len(left.complete):
            history.last_reported = float(left.complete["time"][-1])
        # An event seen on too few rows to be checked is a poor first guess, so the next window finds it anew.
        while self._open and not self._open[-1].carried:
            first = first_row_after(window.rows, self._open[-1].time + onset)
            if len(window.rows) - first >= 2 + LEAST_FREEDOM:
                break
            self._open.pop()
            end = min(end, float(window.rows["end"][first - 1]) if first else -math.inf)
        piled_up = position.piled_up
        if result.events:
            piled_up += ((len(result.events) > self._assumed.burst_size) - piled_up) / KEPT
        self.position = Position(
            cursor, boundary, end, position.windows + 1, window.noticed, lag, piled_up, tails
        )
        return Step(
            left.complete, noise_due=count_rows(self._log.cusum, cursor - position.cursor, self.variances)
        )
