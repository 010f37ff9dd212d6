"""Decode one run of a clock, window by window.

A window is settled only when all of its rows have come, so the events don't depend on how the spikes
were batched. A window gives out its first burst alone; later events are first guesses for the next.
"""

from collections.abc import Callable

import numpy as np

from temloop.decoder.ambiguity import SPAN_MARGIN, may_hide_another, may_patch_the_kernel, settle_among_rivals
from temloop.decoder.search import (
    LEAST_SHARE,
    LEAST_SPACING_IN_CORES,
    MOST_EVENTS,
    Fit,
    Window,
    explain,
)
from temloop.decoder.track import (
    COUNT,
    CURSOR,
    EXPECTED,
    FLOOR,
    MOST_TAILS,
    STRAYS,
    UNEXPECTED,
    advance,
    cut_window,
    settle,
    window_end,
    window_start,
)
from temloop.equations.columns import first_row_after, subtract
from temloop.equations.reading import Equations
from temloop.equations.rows import EVENT, FEW_SPIKES, GAP, MISFIT, OK, ROW, UNCERTAIN, Estimates, Model, Rows
from temloop.model.machine import Machine
from temloop.model.records import Floats, Mask, Spikes

# Gives a method's own figures from a burst's rows, its fitted events and the time it was noticed.
Estimator = Callable[[Rows, Estimates, float], Estimates]

REFIT_IN_CORES = 2.5
# The machine is suspect while most of this many last bursts were misfits.
SUSPECT_BURSTS = 4
# An event beside a gap may sit on a hidden one, so its tail is taken as this many times less sure.
GAP_DOUBT = 4.0


class Run:
    def __init__(self, machine: Machine, model: Model, burst_size: int, estimator: Estimator | None) -> None:
        self._model, self._burst_size, self._estimator = model, burst_size, estimator
        self._plain = estimator is None and burst_size == 1
        self._equations = Equations(machine, model)
        self._rows: Rows = np.empty(0, ROW)
        self._events: Estimates = np.empty(0, EVENT)
        self._state = np.zeros(5, np.int64)
        # Times of events seen but not given out, which hold while the last event given out is `_before`.
        self._pending: Floats = np.empty(0)
        self._before = self._checked = -np.inf

    @property
    def stray_spikes(self) -> int:
        return int(self._state[STRAYS])

    def add(self, spikes: Spikes, *, last: bool = False) -> Estimates:
        state = self._state
        self._rows = np.concatenate([self._rows, self._equations.add(spikes, last=last)], dtype=ROW)
        room = np.zeros(len(self._rows) - state[CURSOR] + MOST_EVENTS, EVENT)
        self._events = np.concatenate([self._events, room], dtype=EVENT)
        given = [np.empty(0, EVENT)]
        while True:
            count = state[COUNT]
            settle_singles = self._plain and not self._is_suspect(self._events[:count])
            stuck = advance(
                self._model, self._rows, self._equations.horizon, self._events, state, settle_singles
            )
            if state[COUNT] > count:
                given.append(self._flag_gaps(count))
            if not stuck:
                break
            given.append(self._search())
        events = np.concatenate(given, dtype=EVENT)
        self._forget()
        return events

    def _search(self) -> Estimates:
        model, state = self._model, self._state
        history = self._events[: state[COUNT]]
        window, freed = self._window(history)
        fit, rows, as_stated = explain(model, window, self._burst_size)
        events = self._settled(window, fit, rows, as_stated)
        fresh = self._first_fresh(events, history, freed)
        later = events["time"][fresh:]
        size = self._burst_length(later, window.noticed)
        next_began = later[size] + model.onset if len(later) > size else np.inf
        active = rows[(rows["end"] >= window.noticed) & (rows["end"] <= max(next_began, window.noticed))]
        heard = int((np.abs(active["value"]) > UNEXPECTED * active["level"]).sum())
        if size and self._is_idle(events[fresh], heard, history):
            later, size = later[size:], 0
        own = slice(fresh, fresh + size)
        burst = events[own]
        if 0 < size < self._burst_size:
            _doubt(burst, may_hide_another(model, rows, events, own))
        self._events[len(history) : len(history) + size] = burst
        state[COUNT] += size
        burst = self._flag_gaps(len(history))

        resume = later[size] + model.onset if len(later) > size else rows["end"][-1]
        if size:
            resume = min(resume, burst["time"][-1] + model.onset + model.reach)
        else:
            state[STRAYS] += heard > 0 and not (as_stated and model.input_noise)
        past_trigger = state[CURSOR] + 1
        state[CURSOR] = max(past_trigger, first_row_after(self._rows, resume))
        state[EXPECTED] = len(later) > size and state[CURSOR] < len(self._rows) and rows["end"][-1] > resume
        if not (as_stated and model.input_noise):
            state[FLOOR] = state[CURSOR] if size else past_trigger
        self._pending, self._checked = later[size:], rows["end"][-1]
        self._before = burst["time"][-1] if size else np.nan
        if not (self._estimator and size):
            return burst
        subtract(model, rows, np.delete(events, own), 0.0)
        passed = max(window.noticed, burst["time"][-1] + model.onset + model.reach)
        return self._estimator(rows[: first_row_after(rows, passed)], burst, window.noticed)

    def _settled(self, window: Window, fit: Fit, loosened: Rows, as_stated: bool) -> Estimates:
        model = self._model
        if not len(fit.events):
            return fit.events
        # The search guesses the rows' weights, so what it took for a misfit may fit with the true ones.
        events = settle_among_rivals(model, window.rows[: fit.stop], fit.events)
        if not (as_stated or (events["status"] == OK).all()):
            events = settle(model, loosened, fit.events, fit.times)[0]
            events["status"][np.isin(events["status"], (OK, UNCERTAIN))] = MISFIT
        events = events[np.argsort(events["time"])]
        _doubt(events, may_patch_the_kernel(model, events, window))
        return events

    def _window(self, history: Estimates) -> tuple[Window, int]:
        """The window at the cursor, and how many of the last events overlap it and are fitted again."""
        model, rows = self._model, self._rows
        noticed = rows["end"][self._state[CURSOR]]
        recent = history["time"][-MOST_EVENTS // 2 :]
        # The errors of events that overlap run on from one to the next, so go back along the chain.
        linked = np.diff(recent, append=noticed - model.onset) < model.core
        near = recent + model.onset + REFIT_IN_CORES * model.core > noticed
        freed = recent[np.logical_and.accumulate((linked & near)[::-1])[::-1]]
        first = max(self._state[FLOOR], first_row_after(rows, window_start(model, noticed)))
        if len(freed):
            first = min(first, first_row_after(rows, freed[0] + model.onset))
        stop = first_row_after(rows, window_end(model, noticed))
        fixed = history[: len(history) - len(freed)][-MOST_TAILS:].copy()
        for name in ("time_variance", "amplitude_variance", "covariance"):
            fixed[name][fixed["status"] == GAP] *= GAP_DOUBT**2
        cut = cut_window(model, rows, first, stop, fixed)
        known, checked = freed, noticed
        if len(freed) and freed[-1] == self._before and len(self._pending):
            known, checked = np.append(freed, self._pending), self._checked
        proven = bool((history["status"][-MOST_EVENTS:] == OK).any())
        after_gap = bool(
            self._equations.crosses_gap(cut["start"][:1] - model.reach, np.array([noticed])).any()
        )
        return Window(cut, noticed, known, checked, self._is_suspect(history), proven, after_gap), len(freed)

    def _is_suspect(self, history: Estimates) -> bool:
        recent = history["status"][-SUSPECT_BURSTS * self._burst_size :]
        return bool((recent == MISFIT).sum() > 0.7 * len(recent))

    def _first_fresh(self, events: Estimates, history: Estimates, freed: int) -> int:
        """The place of the first event that hasn't been given out."""
        if not (len(history) and len(events)):
            return 0
        distance = events["time"] - history["time"][-1]
        nearest = int(np.abs(distance).argmin())
        if freed and distance[nearest] < LEAST_SPACING_IN_CORES * self._model.core:
            return max(nearest + 1, int((distance <= 0).sum()))
        return int((distance <= 0).sum())

    def _burst_length(self, times: Floats, noticed: float) -> int:
        """How many of these events make the burst that was noticed: none if they all began later."""
        model = self._model
        if not len(times) or times[0] + model.onset > noticed + LEAST_SPACING_IN_CORES * model.core:
            return 0
        return min(int((times <= times[0] + SPAN_MARGIN * model.burst_span).sum()), self._burst_size)

    def _is_idle(self, event: np.void, heard: int, history: Estimates) -> bool:
        """Whether a little activity is better put down to offset, or to a wrong kernel's tail."""
        few = event["status"] == FEW_SPIKES
        if len(history) and history["status"][-1] == MISFIT:
            return bool(few or abs(event["amplitude"]) < LEAST_SHARE * abs(history["amplitude"][-1]))
        return bool(few and heard <= 1 and self._model.restless)

    def _flag_gaps(self, first: int) -> Estimates:
        """Mark the events from `first` on that a gap touches, and return them."""
        model, events = self._model, self._events[first : self._state[COUNT]]
        before = self._events[max(first - 1, 0) : first]
        began, doubtful = events["time"] + model.onset, events["status"] != OK
        spacing = np.diff(events["time"], prepend=before["time"] if first else -np.inf)
        overlapping = (spacing > SPAN_MARGIN * model.burst_span) & (spacing < model.core)
        # An event soon after a gap may sit on, or be, the tail of one that the gap hid. Overlapping events
        # hand such errors on, for about as far as they are fitted together.
        margin = np.maximum(np.where(overlapping, REFIT_IN_CORES, 1) * model.core, doubtful * 2 * model.reach)
        touched = self._equations.crosses_gap(began - margin, began + model.core)
        touched |= began < self._equations.clock_start + LEAST_SPACING_IN_CORES * model.core
        touched[:1] |= (doubtful & overlapping)[:1] & (before["status"] == GAP).any()
        events["status"][touched] = GAP
        return events

    def _forget(self) -> None:
        """Keep only what a later window can need, so that memory stays flat."""
        model, state = self._model, self._state
        waiting = self._rows["end"][state[CURSOR] :]
        needed = (waiting[0] if len(waiting) else self._equations.horizon) - (
            REFIT_IN_CORES + 1
        ) * model.reach
        dropped = min(first_row_after(self._rows, needed), state[CURSOR])
        self._rows = self._rows[dropped:]
        self._events = self._events[max(state[COUNT] - MOST_TAILS - MOST_EVENTS, 0) : state[COUNT]]
        state[:EXPECTED] = state[CURSOR] - dropped, max(state[FLOOR] - dropped, 0), len(self._events)
        self._equations.forget_gaps(needed - model.reach)


def _doubt(events: Estimates, doubted: Mask | bool) -> None:
    events["status"][doubted & (events["status"] == OK)] = UNCERTAIN
