"""Turn spikes into equations that are linear in the input. No equation spans a gap."""

import math
from dataclasses import replace

import numpy as np

from temloop.equations.locking import TickLock
from temloop.equations.responses import Responses
from temloop.equations.rows import ROW, Rows
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline, Kernel
from temloop.model.machine import Machine, noise_kernels
from temloop.model.noise import Noise
from temloop.model.records import Floats, Ints, Mask, Spikes
from temloop.model.signal import response
from temloop.model.table import blank, joined, unfilled
from temloop.model.triggers.base import MOST_DISTORTION

# Even exact spikes carry rounding errors: of the level, of the root finder (in T), and of a float.
LEVEL_ROUNDING = 3e-11
ROOT_ROUNDING = 2e-12
TIME_ROUNDING = 4e-16
# An integrator at rest has been so for this many kernel lengths.
REST = 1e3


class Equations:
    """Builds the rows of one run of a clock, batch by batch. Its times are corrected for clock error."""

    def __init__(
        self,
        machine: Machine,
        responses: Responses,
        *,
        from_rest: bool = True,
        from_zero: bool = False,
        locking: bool = False,
    ) -> None:
        """`from_rest`: a channel with no offset and no noise to charge it starts empty.

        `from_zero`: one that follows a level starts at 0 at time 0, whatever its flaws.
        `locking`: allow for spikes in step with the timer. That suits events, and costs a waveform its level.
        """
        self._machine = machine
        self._responses = responses
        self._last_time = np.full(len(machine.channels), -np.inf)
        self._last_polarity = np.zeros(len(machine.channels), np.int64)
        self._last_row = np.full(len(machine.channels), -1)
        self._count = 0
        self._locks = [TickLock(each.trigger.follows_level) for each in machine.channels] if locking else []
        self.until = -math.inf  # every spike before this has been given, or lies in a gap
        self._held: list[tuple[Floats, Ints, Ints, float]] = []
        noise = machine.noise
        self._readers = [
            each.trigger.reader(noise, 0.0 if each.trigger.spans else _output_noise(noise, kernel))
            for each, kernel in zip(machine.channels, noise_kernels(machine), strict=True)
        ]
        self._at_rest = [
            from_rest
            and each.trigger.starts_empty
            and not (each.trigger.offset or noise.input or noise.offset or noise.output)
            for each in machine.channels
        ]
        self._from_zero = [from_zero and not each.trigger.integrates for each in machine.channels]
        self.restless = not all(self._at_rest)  # whether it can fire with no event
        self.gaps: Floats = np.empty((0, 2))
        self.clock_start = -math.inf  # a timer counts from 0, and has seen nothing earlier
        self.horizon = -math.inf  # every row that ends before this has been given out

    def add(self, spikes: Spikes, *, last: bool = False) -> Rows:
        """The rows that these spikes complete. Spikes wait while a reference's phase is unknown."""
        self._check(spikes)
        clock = 1 + self._machine.clock_error
        time = spikes.time / clock
        if len(time) and np.isneginf(self._last_time).all() and spikes.tick and time[0] >= 0:
            self.clock_start = 0.0
        self.gaps = np.concatenate([self.gaps, spikes.gaps / clock])
        self.until = max(self.until, spikes.until / clock, time.max(initial=-math.inf))
        self._held.append((time, spikes.channel, spikes.polarity, spikes.tick))
        for index, reader in enumerate(self._readers):
            own = spikes.channel == index
            reader.hear(
                time[own],
                spikes.polarity[own],
                self._jitter(time[own], spikes.tick) + self._machine.noise.timing**2,
            )
        if not all(reader.is_ready(last) for reader in self._readers):
            return unfilled(0, ROW)
        held, self._held = self._held, []
        self.horizon = math.inf if last else self.until
        return joined(self._rows(*batch) for batch in held) if len(held) > 1 else self._rows(*held[0])

    def forget_gaps(self, before: float) -> None:
        """Drop old gaps. A channel that has been silent since one of them loses its last spike instead."""
        old = self.gaps[:, 1] < before
        if old.any():
            self._last_time[self._last_time < self.gaps[old, 1].max() + self._responses.reach] = np.nan
            self.gaps = self.gaps[~old]

    def _check(self, spikes: Spikes) -> None:
        if not len(spikes):
            return
        count = len(self._machine.channels)
        if not np.isfinite(spikes.time).all() or (np.diff(spikes.time) < 0).any():
            raise InputError("spike times must be finite and in order")
        if spikes.time[0] / (1 + self._machine.clock_error) < np.fmax.reduce(self._last_time):
            raise InputError(f"the spike at {spikes.time[0]} s is earlier than the batch before it")
        unknown = (spikes.channel < 0) | (spikes.channel >= count)
        if unknown.any():
            raise InputError(
                f"the spike at {spikes.time[unknown][0]} s is on channel {spikes.channel[unknown][0]}, "
                f"but the machine has {count}, counted from 0"
            )
        if (np.abs(spikes.polarity) != 1).any():
            raise InputError("a spike's polarity must be +1 or -1")

    def _jitter(self, time: Floats, tick: float) -> Floats:
        rounding = ROOT_ROUNDING * self._machine.time_scale + TIME_ROUNDING * np.abs(time)
        return tick**2 / 12 + rounding**2

    def crosses_gap(self, start: Floats, end: Floats) -> Mask:
        begun = np.searchsorted(np.sort(self.gaps[:, 0]), end)
        return begun > np.searchsorted(np.sort(self.gaps[:, 1]), start, "right")

    def _rows(self, time: Floats, channel: Ints, polarity: Ints, tick: float) -> Rows:
        rows: Rows = blank(len(time), ROW)
        rows["end"], rows["channel"], rows["jitter"] = time, channel, self._jitter(time, tick)
        usable, follows = np.ones(len(time), bool), np.zeros(len(time), bool)
        # A slice is several times quicker than a list of places.
        places: list[Ints | slice] = [slice(None)]
        if len(self._readers) > 1:
            places = [np.flatnonzero(channel == index) for index in range(len(self._readers))]
        heard = [(index, own) for index, own in enumerate(places) if len(time[own])]
        for index, own in heard:
            usable[own], follows[own] = self._read(index, rows, own, time[own], polarity[own], tick)
        number = np.where(usable, self._count + np.cumsum(usable) - 1, -1)
        for index, own in heard:
            before = np.append(self._last_row[index], number[own][:-1])
            rows["back"][own] = np.where(follows[own] & (before >= 0), number[own] - before, 0)
            self._last_row[index] = number[own][-1]
        self._count += int(usable.sum())
        return rows if usable.all() else rows[usable]

    def _read(
        self, index: int, rows: Rows, own: Ints | slice, time: Floats, polarity: Ints, tick: float
    ) -> tuple[Mask, Mask | bool]:
        """Fill one channel's rows. Returns which are usable, and which share a spike with the one before."""
        channel = self._machine.channels[index]
        previous = np.append(self._last_time[index], time[:-1])
        last = np.append(self._last_polarity[index], polarity[:-1])
        rows["interval"][own] = np.where(polarity == last, time - previous, np.inf)
        self._last_time[index], self._last_polarity[index] = time[-1], polarity[-1]
        assumed = np.isneginf(previous)
        # Nothing brings a held level back to the resting output, so only a model's is known to start there.
        is_real = tick or self._machine.noise != Noise()
        is_held = channel.trigger.follows_level and is_real and not self._from_zero[index]
        is_known = self._at_rest[index] and not is_held
        previous[assumed] = time[0] - REST * self._responses.length if is_known else np.nan
        if self._from_zero[index] and not self._at_rest[index]:
            previous[assumed] = min(0.0, time[0] - self._responses.length)
        terms = self._readers[index].terms(previous, time, polarity, last)
        assumed &= terms.follows
        for name in ("start", "level", "end_slope", "start_slope", "carry", "unreset"):
            rows[name][own] = getattr(terms, name)
        rows["shortfall"][own] = terms.bias
        rows["value"][own] = undistorted(channel.distortion, terms.value, terms.exposure, terms.level)
        rows["exposure"][own], rows["assumed"][own] = terms.exposure * ~assumed, assumed
        rows["variance"][own] = (LEVEL_ROUNDING * terms.level) ** 2
        if tick and channel.trigger.spans and self._locks:
            rows["untied"][own], coherent = self._locks[index].follow(terms, time, tick)
            rows["variance"][own] += coherent
        rows["integrates"][own], rows["spans"][own] = channel.trigger.integrates, channel.trigger.spans
        usable = ~np.isnan(terms.since)
        if len(self.gaps):
            # A long interval soon after a gap may hold the tail of an event that was never seen.
            since = terms.since - self._responses.reach * (time - terms.since > self._responses.core / 2)
            usable &= ~self.crosses_gap(np.where(assumed, -np.inf, since), time)
        return usable, terms.follows


def undistorted(
    distortion: tuple[float, ...], value: Floats, exposure: Floats | float, size: Floats | float
) -> Floats:
    """By Newton's method, for the mean output value / exposure. It takes away at most a share of `size`."""
    if not any(distortion):
        return value
    (square, cube), most, plain = distortion, MOST_DISTORTION * size, value
    for _ in range(4):
        output = plain / np.maximum(exposure, 1e-100)
        excess = plain + distortion_columns(plain, exposure).T @ distortion - value
        slope = np.maximum(1 + output * (2 * square + 3 * cube * output), MOST_DISTORTION)
        plain = np.clip(plain - excess / slope, value - most, value + most)
    return plain


def distortion_columns(value: Floats, exposure: Floats | float) -> Floats:
    output = value / np.maximum(exposure, 1e-100)
    return np.array([value * output, value * output**2])


def _output_noise(noise: Noise, kernel: Kernel) -> float:
    """Roughly the deviation that input noise gives the filter's output."""
    if not noise.input:
        return 0.0
    shape = response(kernel)
    return noise.input * shape.peak * math.sqrt(shape.time_of_fraction(0.5) - shape.start)


def for_rows_alone(machine: Machine, length: float) -> Machine:
    """The machine's triggers and their own noise, behind a stand-in kernel of this length."""
    kernel = ESpline.b_spline(length, 0)
    channels = tuple(
        replace(each, kernel=kernel, distortion=(0, 0) if each.bends_its_level else each.distortion)
        for each in machine.channels
    )
    return Machine(channels, noise=replace(machine.noise, input=0.0), clock_error=machine.clock_error)
