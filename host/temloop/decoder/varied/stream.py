"""Find varied events block by block. Blocks lie on a fixed grid, so batching changes nothing."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from temloop.decoder.reporter import Reporter
from temloop.decoder.threads import one_thread
from temloop.decoder.varied.block import PIECE, Block
from temloop.decoder.varied.finder import Finder, Found
from temloop.decoder.varied.templates import STEPS_A_LOBE, Templates
from temloop.decoder.varied.trace import Readings
from temloop.equations.reading import Equations
from temloop.equations.responses import Responses
from temloop.equations.rows import ROW, Estimates, Rows, first_row_after
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import Floats, Spikes, Waveform
from temloop.model.signal import Signal
from temloop.model.table import blank, joined

# In steps of the trace: what a block gives out at the least.
KEPT = 256 * STEPS_A_LOBE
# Samples are smoothed about as much as a machine's filter does. Until known, their events vary by this share.
SMOOTHING_IN_T, FIRST_VARIATION = 1 / 3, 0.1


class Blocks:
    """Walks through one stream's readings."""

    def __init__(self, templates: Templates, signal: Signal) -> None:
        self._templates, self._finder = templates, Finder(signal)
        spacing = math.ceil(signal.least_spacing / templates.step)
        self._apart = templates.step * float(np.clip(spacing, STEPS_A_LOBE / 2, templates.core))
        self._margin = templates.reach + PIECE // 2 + min(spacing, KEPT)
        self._kept = max(KEPT, 2 * self._margin)
        self._next, self._last_time = -math.inf, -math.inf

    @property
    def needed_from(self) -> float:
        return (self._next * self._kept - self._margin) * self._templates.step

    def walk(
        self, times: Floats, horizon: float, read: Callable[[float, float], Readings]
    ) -> Iterator[Found]:
        """Each block that has some of these times, and whose margin ends by the horizon."""
        step, kept, margin = self._templates.step, self._kept, self._margin
        while (first := np.searchsorted(times, self.needed_from)) < len(times):
            number = max(self._next, (times[first] / step - margin) // kept)
            grid = step * (number * kept + np.arange(-margin, kept + margin))
            if grid[-1] >= horizon:
                return
            self._next, readings = number + 1, read(grid[0], grid[-1])
            if len(readings.time) > 2:
                with one_thread():
                    found = self._finder.find(Block(self._templates, readings, grid))
                # An event at a border may fall on either side in the two blocks, and must come once.
                since = max(grid[margin - self._templates.core], self._last_time + self._apart)
                found = found.only((found.events["time"] > since) & (found.events["time"] <= grid[-margin]))
                self._last_time = found.events["time"].max(initial=self._last_time)
                yield found


class VariedRun:
    """One run of a clock."""

    stray_spikes = 0

    def __init__(self, machine: Machine, signal: Signal, responses: Responses, templates: Templates) -> None:
        if len(machine.channels) > 1:
            raise InputError("a signal with a variation is decoded from one channel")
        self._equations, self._blocks = Equations(machine, responses), Blocks(templates, signal)
        self._reporter, self._reach = Reporter(self._equations, responses, 0.0), responses.reach
        self._rows: Rows = blank(0, ROW)

    def add(self, spikes: Spikes, *, last: bool = False) -> Estimates:
        rows = joined([self._rows, self._equations.add(spikes, last=last)])

        def read(start: float, end: float) -> Readings:
            return Readings.of_rows(rows[first_row_after(rows, start) : first_row_after(rows, end)])

        found = self._blocks.walk(rows["end"].copy(), self._equations.horizon, read)
        events = self._reporter.reported(Found.join(found).events)
        self._rows = rows[first_row_after(rows, self._blocks.needed_from) :]
        self._equations.forget_gaps(self._blocks.needed_from - 4 * self._reach)
        return events


def found_in_samples(
    samples: Waveform,
    signal: Signal,
    smoothing: float,
    progress: Callable[[float], object] = lambda done: None,
) -> Found:
    """What the same finder makes of even samples, smoothed by a Gaussian of this deviation."""
    templates, step = Templates.of_samples(signal, smoothing), float(samples.time[1] - samples.time[0])
    every = max(int(min(templates.step, smoothing) / step), 1)
    smooth = ndimage.gaussian_filter1d(samples.value, smoothing / step, mode="nearest")
    readings, found = Readings(samples.time[::every], smooth[::every], by_slope=True), []
    blocks = Blocks(templates, signal)
    for each in blocks.walk(readings.time, math.inf, readings.between):
        found.append(each)
        progress(min((blocks.needed_from - samples.time[0]) / np.ptp(samples.time), 1.0))
    return Found.join(found)
