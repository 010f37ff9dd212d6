"""What a channel's silence says, and the level that a trigger with no integrator holds through it."""

import math

import numpy as np

from temloop.decoder.waveform.block import Block, Posterior
from temloop.equations.reading import Equations
from temloop.equations.rows import MISSED, ROW, Rows
from temloop.model.noise import Noise
from temloop.model.records import Floats, Spikes
from temloop.model.table import blank
from temloop.model.triggers import Trigger

# In levels. The series' own error is one of each level, and doesn't add up from step to step.
SERIES_ERROR = 1e-7
# A smooth waveform goes straight from one level to the next, and a rough one stays at the first to the last.
# A silence's middle goes this share of the straight way, which suits ECG, pulse waves and speech alike.
LEAN = 0.4


class Silence:
    """Of one channel."""

    def __init__(self, channel: int, trigger: Trigger, equations: Equations) -> None:
        self._channel, self._trigger, self._equations = channel, trigger, equations
        self._reader = trigger.reader(Noise(), 0.0)
        self._spikes, self._ways = np.array([-math.inf]), np.zeros(1, np.int64)
        # Where a row begins before the block: that time, and the filter's output there with its variance.
        self._held = -math.inf, 0.0, 0.0

    def hear(self, spikes: Spikes, clock: float) -> None:
        if self._trigger.silent_range:
            own = spikes[spikes.channel == self._channel]
            self._spikes, self._ways = (
                np.append(self._spikes, own.time / clock),
                np.append(self._ways, own.polarity),
            )

    def rows_at(self, times: Floats, start: float, end: float, least: float) -> Rows:
        """A row for each of these times that comes `least` after a spike: Y is still within its window.

        If the next spike comes before the block's `end`, and has the last one's sign, Y is on its way there.
        """
        if not self._trigger.silent_range:
            return blank(0, ROW)
        previous = self._spikes[np.searchsorted(self._spikes, times, "right") - 1]
        quiet = (times - previous > least) & ~self._equations.crosses_gap(previous, times)
        previous, times = previous[quiet], times[quiet]
        rows: Rows = blank(len(times), ROW)
        if not len(times):
            return rows
        # What an integrator held before the block is unknown, and doubles the window.
        cut = (previous < start) & (self._trigger.integrates | np.isneginf(previous))
        top, bottom = (
            self._reader.terms(np.where(cut, start, previous), times, np.full(len(times), way))
            for way in (1, -1)
        )
        rows["start"], rows["end"], rows["channel"] = top.start, times, self._channel
        later = np.searchsorted(self._spikes, times, "right").clip(max=len(self._spikes) - 1)
        known = (self._spikes[later] > times) & (self._spikes[later] < end) & np.isfinite(previous) & ~cut
        gone = np.divide(times - previous, self._spikes[later] - previous, out=0 * times, where=known)
        lean = LEAN * gone * (self._ways[later] + self._ways[later - 1]) / 2
        rows["value"] = (top.value + bottom.value + lean * (top.value - bottom.value)) / 2
        rows["level"] = top.level
        rows["carry"], rows["exposure"], rows["assumed"] = top.carry, top.exposure, np.isneginf(previous)
        rows["integrates"], rows["spans"] = self._trigger.integrates, True
        rows["variance"] = ((top.value - bottom.value) * (1 + cut * self._trigger.integrates)) ** 2 / 12
        return rows

    def close_off(self, rows: Rows, start: float, scale: float) -> None:
        """Rest the channel's rows from before `start` on the held level, or drop them.

        `scale` is what the variances of spikes' rows are expected to be multiplied by.
        """
        time, value, variance = self._held
        own, follows_level = rows["channel"] == self._channel, not self._trigger.integrates
        first, held = own & rows["assumed"] & follows_level, own & (rows["start"] == time) & follows_level
        rows["carry"][first | held] = 0
        rows["value"][held] += value
        rows["variance"][held] += variance / scale
        rows["fault"][own & (rows["start"] < start) & ~first & ~held] = MISSED
        for name in ("start_variance", "end_variance"):
            rows[name][own & rows["spans"] & follows_level] = (SERIES_ERROR * self._trigger.level) ** 2

    def move_on(
        self, block: Block, posterior: Posterior, rows: Rows, span: Floats, noises: tuple[float, float]
    ) -> None:
        """Work out the level at the last spike before the next block. `span` has the two blocks' starts.

        rows: the block's that spikes end. noises: the variances of a trip level and of a spike's time.
        """
        kept = slice(int(np.searchsorted(self._spikes, span[1])) - 1, None)
        self._spikes, self._ways = self._spikes[kept], self._ways[kept]
        last = self._spikes[:1]
        if last[0] < span[0] or self._trigger.integrates:
            return
        time = float(self._reader.terms(last, last + np.diff(span), np.ones(1, np.int64)).start[0])
        value, variance = block.output_at(posterior, self._channel, time)
        own = np.flatnonzero((rows["channel"] == self._channel) & (rows["end"] <= last[0]))
        if len(own):
            chain = rows[own]
            variance += block.slopes(posterior, chain[-1:])[1, 0] ** 2 * (chain["jitter"][-1] + noises[1])
            # Counting the steps has no error of timing, if none is missing.
            counted = self._held[2] * (not chain["assumed"][0]) + len(own) * noises[0]
            whole = not chain["carry"][0] and chain["back"][1:].all() and not chain["fault"].any()
            if whole and counted < variance:
                value, variance = value + float(block.residuals(posterior)[own].sum()), counted
        self._held = time, value, variance
