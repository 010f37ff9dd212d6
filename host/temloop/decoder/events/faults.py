"""Spikes that were stamped twice, or never. Each costs its own equation and no other.

The rows suggest them, and the likelihood decides. A fault is kept only while the events explain its
neighbours, and leave of its row what such a fault would: a whole number of levels.
"""

import math

import numpy as np

from temloop.decoder.arithmetic.outliers import outlier
from temloop.decoder.arithmetic.whitened import joint_qr
from temloop.decoder.arithmetic.window import Window
from temloop.decoder.events.assumptions import FAILS, FAULT_COST
from temloop.decoder.events.problem import Fit
from temloop.equations.faults import ECHO, MOST_MISSED, WHOLE
from temloop.equations.rows import DOUBLED, MISSED, SOUND, Event, Rows, as_table, thinned
from temloop.model.records import Floats, Mask

MOST_AT_ONCE = 4
MOST_SURE = 0.25  # of a window's rows


class _Marking:
    """A copy of a window's rows, in which faults are marked. Only those before `stop` are being fitted."""

    def __init__(self, window: Window, stop: int) -> None:
        self._window, self._stop, self._changed = window, stop, False
        self.rows = rows = thinned(window.rows, len(window.rows))
        self.fault, self.interval, self.spans = rows["fault"], rows["interval"], rows["spans"]
        self._channel: list[int] = rows["channel"].tolist()

    def marked(self) -> Window | None:
        return self._window._replace(rows=self.rows) if self._changed else None

    def mark(self, index: int, fault: int) -> None:
        if DOUBLED in (fault, self.fault[index]):
            self._move_next_start(index, self.interval[index] * (1 if fault == SOUND else -1))
        self.fault[index], self._changed = fault, True

    def _move_next_start(self, index: int, shift: float) -> None:
        """The interval after a second stamp began at the first."""
        rows, after = self.rows, self.neighbour(index, 1, len(self.rows))
        while after is not None and self.fault[after] == DOUBLED:
            after = self.neighbour(after, 1, len(rows))
        if after is not None and self.spans[after]:
            rows["start"][after] += shift
            rows["exposure"][after] -= shift
            rows["value"][after] += shift * rows["start_slope"][after]

    def neighbour(self, index: int, step: int, stop: int | None = None) -> int | None:
        """The channel's row before or after this one."""
        others = range(index + step, (stop or self._stop) if step > 0 else -1, step)
        return next((other for other in others if self._channel[other] == self._channel[index]), None)

    def stands_alone(self, index: int, left: Floats) -> bool:
        beside = 0.0
        for other in (self.neighbour(index, -1), self.neighbour(index, 1)):
            if other is not None and not self.fault[other]:
                beside = max(beside, abs(left[other]))
        return bool(abs(left[index]) > 2 * beside)

    def is_echo(self, index: int, core: float) -> bool:
        """Whether the spike follows the last far sooner than those around it do."""
        earlier, later, around = self.neighbour(index, -1), self.neighbour(index, 1), math.inf
        # Two rows on, since a spike may be stamped more than twice. Where none follow, only a very short
        # interval will do: an event's first ones are short too.
        if later is not None and (further := self.neighbour(later, 1, len(self.rows))) is not None:
            around = max(self.interval[later], self.interval[further])
        around = min(around, core / 8) if around < math.inf else core / 100
        if earlier is not None and not self.fault[earlier]:
            around = min(around, self.interval[earlier])
        # Jitter alone brings two spikes of a fast train close now and then.
        jitter = math.sqrt(2 * (self.rows["jitter"][index] + self._window.timing))
        return bool(self.interval[index] < min(ECHO * around, around - FAILS * jitter))


def _surely_missed(rows: Rows) -> Mask:
    """An integrator that turns can't fire one way twice. No second stamp comes a whole idle interval late."""
    repeated = rows["unreset"] & (rows["interval"] < math.inf)
    return np.asarray(repeated & (rows["exposure"] * np.abs(rows["end_slope"]) > rows["level"]))


def mark_sure_faults(rows: Rows) -> None:
    """Those that need no fit to show. Many mean a wrong machine, such as a capture of one edge."""
    if rows["unreset"].any() and (missed := _surely_missed(rows)).mean() < MOST_SURE:
        rows["fault"][missed] = MISSED


def with_faults_suggested(fit: Fit, before: list[Event]) -> Window | None:
    """Mark the rows that stand alone against either set of events. None if there are no such rows.

    A fault bends a fit that includes it, and a fit that doesn't is only a forecast.
    """
    problem, window, core = fit.problem, fit.problem.window, fit.problem.assumed.responses.core
    rows, left = window.rows[: problem.stop], problem.residuals(fit.table)
    sound = rows["fault"] == SOUND
    sound[: window.lead] = False
    far_off = sound & (np.abs(left) > 0.5)
    # Faults are rare, so many rows that are far off mean a missing event.
    if np.count_nonzero(far_off) > MOST_AT_ONCE + (problem.stop - window.lead) // 32:
        return None
    forecast = left if before is fit.events else problem.residuals(as_table(before))
    is_short = ~rows["spans"] & (rows["interval"] < ECHO * core / 8)
    places = (far_off | (sound & ((np.abs(forecast) > 0.5) | rows["assumed"] | is_short))).nonzero()[0]
    marking = _Marking(window, problem.stop)
    for index in places.tolist():
        if (far_off[index] or not marking.spans[index]) and marking.is_echo(index, core):
            marking.mark(index, DOUBLED)
        elif _may_be_missed(fit, marking, index, (forecast, left)):
            marking.mark(index, MISSED)
    if fit.events and not marking.marked() and (index := _worst_outlier(fit)) is not None:
        marking.mark(index, MISSED)
    return marking.marked()


def _may_be_missed(fit: Fit, marking: _Marking, index: int, residuals: tuple[Floats, ...]) -> bool:
    """Whether the row, if it isn't the last, stands alone and is too far off for noise."""
    window, weighed = fit.problem.window, fit.problem.whitened
    rows, level = window.rows, window.rows["level"][index]
    if not marking.spans[index] or (
        marking.neighbour(index, 1) is None and rows["end"][index] > window.noticed
    ):
        return False
    # With no event to have fired it, a spike can't have been missed.
    if not (fit.events or abs(rows["value"][index] - weighed.rows["target"][index]) > level / 2):
        return False
    return any(
        (abs(left[index]) > 0.5 or rows["assumed"][index])
        and (left[index] * level * weighed.factor[index, -1]) ** 2 > 2 * FAULT_COST
        and marking.stands_alone(index, left)
        for left in residuals
    )


def _worst_outlier(fit: Fit) -> int | None:
    """The row whose removal gains most, if that is most of χ² and the row is whole levels off.

    Only the rows next to the largest whitened residual are tried, and a stream's first. That assumes an
    empty integrator, and is off by whatever earlier events left in it.
    """
    problem, rows, lead = fit.problem, fit.problem.window.rows, fit.problem.window.lead
    q = joint_qr(problem.whitened, fit.table, problem.stop)[0]
    largest = lead + int(np.abs(q[-1, problem.whitened.head :]).argmax())
    best, most = None, max(fit.chi_square / 2, 2 * FAULT_COST)
    near = range(max(largest - 2, lead), min(largest + 2, problem.stop - 1))
    for index in (*near, *(lead + rows["assumed"][lead : problem.stop - 1].nonzero()[0]).tolist()):
        if rows["spans"][index] and not rows["fault"][index]:
            error, gain, _ = outlier(problem.whitened, q, index)
            if gain > most and (
                rows["assumed"][index] or _is_whole(error / rows["level"][index], 1.5 * WHOLE)
            ):
                best, most = index, gain
    return best


def _is_whole(levels: float, tolerance: float) -> bool:
    return 0.5 < abs(levels) < MOST_MISSED + 0.5 and abs(levels - round(levels)) < tolerance


def with_faults_reviewed(fit: Fit) -> Window | None:
    """Take back the faults that the fit doesn't bear out. None if it bears out all."""
    problem, lead = fit.problem, fit.problem.window.lead
    if not problem.faults:
        return None
    left, marking = problem.residuals(fit.table), _Marking(problem.window, problem.stop)
    is_sure = marking.rows["assumed"] | _surely_missed(marking.rows)
    for index in (lead + marking.fault[lead : problem.stop].nonzero()[0]).tolist():
        if marking.fault[index] == MISSED and not is_sure[index]:
            if not (_is_whole(left[index], WHOLE) and marking.stands_alone(index, left)):
                marking.mark(index, SOUND)
        elif marking.fault[index] == DOUBLED and marking.spans[index] and abs(left[index]) < 0.5:
            marking.mark(index, SOUND)
    return marking.marked()
