"""Leave out what is no event, and flag those that lost spikes touch."""

import numpy as np

from temloop.decoder.statuses import SPAN_MARGIN, Doubt
from temloop.equations.reading import Equations
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates
from temloop.model.records import Mask

# An event that begins this soon after the timer may have fired spikes before it.
CLOCK_START_IN_CORES = 0.1
# Overlapping events hand on the error of one that a gap hid, for about as far as they are fitted together.
OVERLAP_IN_CORES = 2.5


class Reporter:
    """The last step for one run of a clock."""

    def __init__(self, equations: Equations, responses: Responses, burst_span: float) -> None:
        self._equations, self._responses, self._burst_span = equations, responses, burst_span
        self._last_time = -np.inf
        self.stray_spikes = 0

    def reported(self, events: Estimates) -> Estimates:
        # A machine that can fire with no event does so now and then. On any other, one spike is an event.
        stray = (events["doubts"] & Doubt.LONE_SPIKE.value > 0) & self._equations.restless
        self.stray_spikes += int(stray.sum())
        real = ~stray & (events["doubts"] & Doubt.NOISE.value == 0) & np.isfinite(events["amplitude"])
        events = events if real.all() else events[real]
        events["doubts"][self._touched(events)] |= Doubt.NEAR_GAP
        self._last_time = events["time"][-1] if len(events) else self._last_time
        return events

    def _touched(self, events: Estimates) -> Mask:
        responses, equations = self._responses, self._equations
        began = events["time"] + responses.onset
        touched = began < equations.clock_start + CLOCK_START_IN_CORES * responses.core
        if len(equations.gaps):
            spacing = np.diff(events["time"], prepend=self._last_time)
            overlapping = (spacing > SPAN_MARGIN * self._burst_span) & (spacing < responses.core)
            # An event soon after a gap may sit on, or be, the tail of one that the gap hid.
            margin = np.where(overlapping, OVERLAP_IN_CORES, 1) * responses.core
            margin = np.maximum(margin, (events["doubts"] > 0) * 2 * responses.reach)
            touched |= equations.crosses_gap(began - margin, began + responses.core)
        return np.asarray(touched)
