"""Turn spikes into equations that are linear in the input. No equation spans a gap."""

import math

import numpy as np

from temloop.decoder.layout import ROW, Model, Rows
from temloop.decoder.phase import PhaseTracker
from temloop.model.errors import InputError
from temloop.model.machine import Crossing, IntegrateAndFire, Machine, Noise
from temloop.model.records import Floats, Ints, Mask, Spikes
from temloop.model.signal import response

# Even exact spikes carry rounding errors: of the level, of the root finder (in T), and of a float.
LEVEL_ROUNDING = 3e-11
ROOT_ROUNDING = 2e-12
TIME_ROUNDING = 4e-16
# An integrator at rest has been so for this many kernel lengths.
REST = 1e3


class Equations:
    """Builds the rows of one run of a clock, batch by batch. Its times are corrected for clock error."""

    def __init__(self, machine: Machine, model: Model) -> None:
        self._machine = machine
        self._model = model
        self._last_time = np.full(len(machine.channels), -np.inf)
        self._last_row = np.full(len(machine.channels), -1)
        self._count = 0
        self._until = -math.inf
        self._held: list[tuple[Floats, Ints, Ints, float]] = []
        self._trackers = {
            index: PhaseTracker(channel.trigger)
            for index, channel in enumerate(machine.channels)
            if isinstance(channel.trigger, Crossing)
        }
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
        self._until = max(self._until, spikes.until / clock, time.max(initial=-math.inf))
        self._held.append((time, spikes.channel, spikes.polarity, spikes.tick))
        for index, tracker in self._trackers.items():
            own = spikes.channel == index
            tracker.add(time[own], spikes.polarity[own], self._angle_std(index, time[own], spikes.tick))
        if not all(tracker.locked(last) for tracker in self._trackers.values()):
            return np.empty(0, ROW)
        held, self._held = self._held, []
        self.horizon = math.inf if last else self._until
        return np.concatenate([self._rows(*batch) for batch in held], dtype=ROW)

    def forget_gaps(self, before: float) -> None:
        """Drop old gaps. A channel that has been silent since one of them loses its last spike instead."""
        old = self.gaps[:, 1] < before
        if old.any():
            self._last_time[self._last_time < self.gaps[old, 1].max() + self._model.reach] = np.nan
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
        return self._machine.noise.timing**2 + tick**2 / 12 + rounding**2

    def _angle_std(self, index: int, time: Floats, tick: float) -> Floats:
        """How far noise moves an idle spike, in radians of the reference."""
        channel, noise = self._machine.channels[index], self._machine.noise
        assert isinstance(channel.trigger, Crossing)
        level = noise.comparator
        if noise.input:
            shape = response(channel.kernel)
            level = math.hypot(
                level, noise.input * shape.peak * math.sqrt(shape.time_of_fraction(0.5) - shape.start)
            )
        timing = (2 * np.pi * channel.trigger.frequency) ** 2 * self._jitter(time, tick)
        return np.sqrt(timing + (level / channel.trigger.amplitude) ** 2 + LEVEL_ROUNDING**2)

    def crosses_gap(self, start: Floats, end: Floats) -> Mask:
        begun = np.searchsorted(np.sort(self.gaps[:, 0]), end)
        return begun > np.searchsorted(np.sort(self.gaps[:, 1]), start, "right")

    def _rows(self, time: Floats, channel: Ints, polarity: Ints, tick: float) -> Rows:
        rows = np.zeros(len(time), ROW)
        rows["start"] = rows["end"] = time
        rows["channel"], rows["jitter"] = channel, self._jitter(time, tick)
        previous, usable = np.empty(len(time)), np.ones(len(time), bool)
        places = [np.flatnonzero(channel == index) for index in range(len(self._machine.channels))]
        for index, own in enumerate(places):
            if not len(own):
                continue
            previous[own] = np.append(self._last_time[index], time[own[:-1]])
            self._last_time[index] = time[own[-1]]
            trigger = self._machine.channels[index].trigger
            if isinstance(trigger, Crossing):
                columns = _crossing(trigger, time[own], self._trackers[index].take(len(own)))
            else:
                at_rest = not (trigger.offset or self._machine.noise.input or self._machine.noise.offset)
                known = np.isfinite(previous[own]) | (at_rest & np.isneginf(previous[own]))
                # A long interval soon after a gap may hold the tail of an event that was never seen.
                doubt = self._model.reach * (time[own] - previous[own] > self._model.core / 2)
                usable[own] = known & ~self.crosses_gap(previous[own] - doubt, time[own])
                start = np.where(
                    np.isfinite(previous[own]),
                    previous[own] + trigger.dead_time,
                    time[own] - REST * self._model.length,
                )
                columns = _integration(trigger, start, time[own], polarity[own], self._machine.noise)
            for name, column in columns.items():
                rows[name][own] = column
        rows["variance"] += self._machine.noise.comparator**2 + (LEVEL_ROUNDING * rows["level"]) ** 2
        number = np.where(usable, self._count + np.cumsum(usable) - 1, -1)
        for index, own in enumerate(places):
            if len(own) and index not in self._trackers:
                before = np.append(self._last_row[index], number[own[:-1]])
                rows["back"][own] = np.where(before >= 0, number[own] - before, 0)
                self._last_row[index] = number[own[-1]]
        self._count += int(usable.sum())
        return rows if usable.all() else rows[usable]


def _crossing(trigger: Crossing, time: Floats, phase: Floats) -> dict[str, Floats | float]:
    angle = 2 * np.pi * (trigger.frequency * time % 1) + phase
    return {
        "value": trigger.amplitude * np.cos(angle) - trigger.offset,
        "level": trigger.amplitude,
        "end_slope": 2 * np.pi * trigger.frequency * trigger.amplitude * np.sin(angle),
    }


def _integration(
    trigger: IntegrateAndFire, start: Floats, end: Floats, polarity: Ints, noise: Noise
) -> dict[str, Floats | float]:
    duration = np.maximum(end - start, 0)
    charging = -np.expm1(-trigger.leak * duration) / trigger.leak if trigger.leak else duration
    level = np.where(polarity > 0, trigger.threshold, trigger.lower)
    return {
        "start": np.minimum(start, end),
        # Never 0, which marks a crossing.
        "carry": np.maximum(1 - trigger.leak * charging, 1e-300),
        # A high trip level also lengthens its row, which would bias least squares by the level's variance.
        "value": polarity * (level + noise.comparator**2 / level) - trigger.offset * charging,
        "level": level,
        "variance": (noise.offset * charging) ** 2,
        "start_slope": trigger.offset,
        "end_slope": trigger.offset - trigger.leak * polarity * level,
    }
