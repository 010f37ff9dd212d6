"""Decode a stream's start again, with what a first look taught about the hum or the noise.

Later events gain from all that came before them. The first have only the calibration, so they wait.
"""

import numpy as np

from temloop.decoder.arithmetic.kalman import State
from temloop.decoder.arithmetic.window import Stream
from temloop.decoder.events.noise import NoiseEstimator, empty_log
from temloop.decoder.events.tracker import Step, Tracker
from temloop.decoder.events.warming import Warming
from temloop.decoder.statuses import Doubt
from temloop.equations.hum import MAINS, harmonics
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, first_row_after
from temloop.model.table import joined

# Hum is told from events over a few of its cycles. So where hum is expected, a first pass over this many
# cycles, or these rows, estimates the state with which they are then decoded.
FIRST_PASS_CYCLES, MOST_FIRST_PASS_ROWS = 10, 4096
# A stream's start is decoded again if the noise is found to differ within these windows and cores. Learning
# it takes four estimates.
OPENING_WINDOWS, OPENING_IN_CORES, MOST_REPEATS = 32, 1000.0, 4


class Opening:
    """Until it `is_over`, every row must be kept."""

    def __init__(
        self, responses: Responses, noise: NoiseEstimator, warming: Warming, *, hummed: bool
    ) -> None:
        self._responses, self._noise, self._warming = responses, noise, warming
        self._needs_first_pass = hummed and bool(harmonics(min(MAINS), responses.core))
        self.is_over, self._repeats = False, 0
        self._held: list[Estimates] = []
        self._last_time = -np.inf  # of the events that were released
        self._released_until = -np.inf  # a second decode's events before this have been released

    def learn_hum(self, tracker: Tracker, stream: Stream) -> bool:
        """Give the tracker the state that the stream's start shows. False until that has come."""
        if not self._needs_first_pass:
            return True
        if (start := _first_cycles(stream)) is None:
            return False
        trial, had_shown = tracker.afresh(self._noise.stated, empty_log()), self._warming.has_shown
        trial.state.covariance[:] = tracker.state.covariance
        steps = [trial.step(start)]
        while not steps[-1].needs_rows:
            steps.append(trial.step(start))
        if self._warming.has_shown != had_shown:
            return self.learn_hum(tracker, stream)  # the state has taken up errors of shape
        doubts = joined(step.events for step in steps)["doubts"]
        if 2 * (doubts == 0).sum() > len(doubts) > 1:
            # These rows are about to count again, so they count by half here.
            tracker.state = State(trial.state.components, 2 * trial.state.covariance)
            tracker.position = tracker.position._replace(time=trial.position.time, windows=1)
        self._needs_first_pass = False
        return True

    def release(
        self, tracker: Tracker, stream: Stream, step: Step, *, noise_changed: bool
    ) -> tuple[Tracker, list[Estimates]]:
        """The tracker to go on with, and the events that need not wait.

        They wait while they misfit, or while the noise is being learned.
        """
        events = step.events[~(step.events["time"] <= self._released_until)] if self._repeats else step.events
        if self.is_over:
            return tracker, [events]
        self._held.append(events)
        doubts = (events := joined(self._held))["doubts"]
        in_time, misfits = self._is_in_time(tracker, stream, step), doubts & Doubt.MISFIT > 0
        is_stale = noise_changed or (step.noise_due and misfits.any() and not self._repeats)
        if in_time and is_stale and not self._noise.doubtful and self._repeats < MOST_REPEATS:
            return self._start_again(tracker, events), []
        if in_time and (self._noise.unsettled or (misfits[:1].all() and doubts.all())):
            return tracker, []
        # What noise made can be dated anywhere.
        self._last_time = events["time"][doubts & Doubt.NOISE == 0].max(initial=self._last_time)
        self._held, self.is_over = [], not in_time
        return tracker, [events]

    def _is_in_time(self, tracker: Tracker, stream: Stream, step: Step) -> bool:
        position, responses = tracker.position, self._responses
        now = stream.horizon if step.needs_rows else position.time + 2 * responses.reach
        began = stream.rows["end"][0] if len(stream.rows) else np.inf
        return bool(position.windows <= OPENING_WINDOWS and now < began + OPENING_IN_CORES * responses.core)

    def _start_again(self, tracker: Tracker, held: Estimates) -> Tracker:
        """What has been released will be found again, and ends halfway to the next event."""
        known, last = tracker.known, self._last_time
        times = np.append(held["time"], known["time"][~known["reported"]])
        following = times[times > max(last, self._released_until)].min(initial=last + self._responses.core)
        self._released_until = (last + following) / 2
        self._held, self._repeats = [], self._repeats + 1
        return tracker.afresh(tracker.variances, self._noise.log)


def _first_cycles(stream: Stream) -> Stream | None:
    rows = stream.rows[:MOST_FIRST_PASS_ROWS]
    if not len(rows):
        return None
    end = rows["end"][0] + FIRST_PASS_CYCLES / min(MAINS)
    end = float(min(end, rows["end"][-1]) if len(rows) == MOST_FIRST_PASS_ROWS else end)
    if stream.horizon <= end:
        return None
    horizon = np.inf if stream.until < end else end
    return Stream(rows[: first_row_after(rows, end)].copy(), stream.gaps, horizon, min(stream.until, end))
