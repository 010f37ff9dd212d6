"""Join events that come closer than the signal allows. They are one pulse of another shape."""

import numpy as np

from temloop.decoder.statuses import Doubt
from temloop.equations.rows import EVENT, Estimates
from temloop.model.table import blank, joined


class Merger:
    """An event waits until the stream has passed it by the least spacing."""

    def __init__(self, least_spacing: float) -> None:
        self._spacing = least_spacing
        self._held: Estimates = blank(0, EVENT)

    def add(self, events: Estimates, settled_until: float) -> Estimates:
        """A group's sum or largest stands for it. No later event will come before `settled_until`."""
        if not self._spacing:
            return events
        events, kept, first = joined([self._held, events]), [], 0
        time, size = events["time"], np.abs(events["amplitude"])
        while first < len(events):
            largest, stop = first, first + 1
            while stop < len(events) and time[stop] < time[largest] + self._spacing:
                largest, stop = stop if size[stop] > size[largest] else largest, stop + 1
            if stop == len(events) and settled_until < time[largest] + self._spacing:
                break
            if stop > first + 1:
                parts = events["amplitude"][first:stop].copy()
                events["doubts"][largest] |= Doubt.MERGED
                events["time_variance"][largest] += float(np.var(time[first:stop]))
                events["amplitude_variance"][largest] += float(
                    np.sum(size[first:stop] ** 2) - size[largest] ** 2
                )
                if abs(parts.sum()) >= size[first:stop].sum():  # of one sign, they are one slow event
                    events["amplitude"][largest] = parts.sum()
                    events["time"][largest] = np.average(time[first:stop], weights=parts)
            kept.append(largest)
            first = stop
        self._held = events[first:]
        return events[np.array(kept, np.int64)]
