"""What the last windows were like, which gives the next its priors and the doubt that it inherits."""

import math

from temloop.decoder.events.assumptions import PRIORS, Assumptions, cost_of
from temloop.decoder.events.explain import Explanation, Kind, may_patch_the_kernel
from temloop.decoder.statuses import Doubt
from temloop.equations.rows import Event

# More misfits in a row than any one cluster of events makes.
LONG_RUN = 8
# So many sound windows bear the machine out, and earn one more full search after such a run. A few are kept.
SOUND_WINDOWS_A_RETRY, MOST_RETRIES = 16, 4
# Hum that is absent is looked for in all of so many first windows.
FIRST_WINDOWS = 64
# With this many more doubtful windows than clean ones of late, and at a stream's start, the state is
# unsettled.
MOST_DOUBTFUL = 3
# Events too close to tell apart can pass for a jump. A real one shows again in other events: in so many
# windows in a row, and in twice as many if they share their events.
JUMPS_TO_CONFIRM = 2


class History:
    def __init__(self, assumed: Assumptions) -> None:
        self._assumed = assumed
        # Up by one for each window with a doubtful event, and down for each without.
        self._doubtful = MOST_DOUBTFUL
        self._misfits = self._jumps = 0  # windows in a row
        self._retries = 0.0
        self.misfit_events = 0  # since the last that had no doubt
        self.restarted_at = 0  # the count of windows when the nuisance state last started afresh
        # The boundary of the last window that had a doubtful event, or fitted nothing.
        self.doubted = -math.inf
        self.misfit_until = -math.inf  # the rows up to this time were left with no explanation
        self.last_reported = -math.inf

    @property
    def is_lost(self) -> bool:
        return self._misfits > LONG_RUN

    @property
    def bears_out_machine(self) -> bool:
        """Whether so many windows have fitted that a misfit is hardly the kernel's fault."""
        return self._retries >= 1 and not self.is_lost

    @property
    def jump_cost(self) -> float:
        settled, unsettled = cost_of(PRIORS.jump), cost_of(PRIORS.jump_when_unsettled)
        return settled + (unsettled - settled) * self._doubtful / MOST_DOUBTFUL

    def is_unsure_of_hum(self, windows: int) -> bool:
        return windows < self.restarted_at + FIRST_WINDOWS

    def looks_for_hum_until(self, windows: int) -> int:
        """The count of windows up to which each one does, if they are all clean from here on."""
        return max(self.restarted_at + FIRST_WINDOWS, windows + self._doubtful)

    def distrusts(self, found: Explanation) -> bool:
        """Events that could patch a wrong kernel do so after doubts or jumps, or beside one that may clip."""
        is_suspect = self._doubtful >= MOST_DOUBTFUL or self._jumps > 0 or self._may_clip(found.fit.events)
        # A carried event has passed this test once, and must not cost the events that follow it.
        return is_suspect and may_patch_the_kernel(found.fit, only_new=True)

    def restart(self, windows: int) -> bool:
        """Note that the nuisance state starts afresh. Returns whether the search may be to blame."""
        self.misfit_events, self.restarted_at, may_retry = 0, windows, self._retries >= 1
        self._retries -= may_retry
        return may_retry

    def note_plain(self, windows: int, last_event: float | None) -> None:
        self._doubtful, self._misfits, self._jumps = max(self._doubtful - windows, 0), 0, 0
        self._count_sound(windows)
        if last_event is not None:
            self.misfit_events, self.last_reported = 0, last_event

    def note(self, found: Explanation, events: list[Event], windows: int) -> bool:
        """Flag the events that inherit a doubt. Returns whether the window tells of noise and state."""
        window, misfit = found.fit.problem.window, found.kind is Kind.MISFIT
        doubtful = misfit or may_patch_the_kernel(found.fit)
        # Beside a gap, what no event explains may be part of one that the gap hides.
        credible = not self._may_clip(events) and not (window.near_gap and (misfit or not events))
        self._jumps = self._jumps + 1 if found.kind is Kind.JUMPED else self._jumps * misfit
        # At a stream's start a jump needs no proof.
        confirmed = windows == self.restarted_at or self._jumps >= JUMPS_TO_CONFIRM * (
            2 if len(window.prior) else 1
        )
        if found.kind is Kind.JUMPED and not (credible and confirmed):
            credible = False
            for event in events:
                event.doubts = event.doubts or Doubt.BENT
        for event in events:
            if event.time + self._assumed.responses.onset <= window.noticed and not event.carried:
                self.misfit_events = (
                    self.misfit_events + (event.doubts == Doubt.MISFIT) if event.doubts else 0
                )
                doubtful |= bool(event.doubts) or abs(event.amplitude) < self._assumed.least_amplitude
        self._doubtful = min(max(self._doubtful + (1 if doubtful else -1), 0), MOST_DOUBTFUL)
        self._misfits = self._misfits + 1 if misfit else 0
        self._count_sound(not doubtful)
        blames_machine = self.is_lost and self._retries < 1
        return credible and (not misfit or (found.holds and (blames_machine or self._is_one_burst(found))))

    def note_boundary(self, found: Explanation, events: list[Event], boundary: float) -> None:
        rows, misfit = found.fit.problem.window.rows, found.kind is Kind.MISFIT
        if misfit or any(
            each.doubts and each.time + self._assumed.responses.onset < boundary for each in events
        ):
            self.doubted = boundary
        if misfit and len(rows):
            self.misfit_until = min(boundary, float(rows["end"][-1]))

    def _count_sound(self, windows: int) -> None:
        self._retries = min(self._retries + windows / SOUND_WINDOWS_A_RETRY, MOST_RETRIES)

    def _may_clip(self, events: list[Event]) -> bool:
        return any(abs(each.amplitude) > self._assumed.most_amplitude for each in events)

    def _is_one_burst(self, found: Explanation) -> bool:
        """If so, a misfit is of the noise or the kernel, and not of a search among events that overlap."""
        events, window, responses = found.fit.events, found.fit.problem.window, self._assumed.responses
        close = sum(abs(event.time - events[0].time) < responses.core for event in events)
        is_whole = (
            0 < close <= self._assumed.burst_size and events[0].time + responses.onset <= window.noticed
        )
        return is_whole and not len(window.prior)
