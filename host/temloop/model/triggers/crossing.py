"""The trigger that compares the filter's output with a sinusoid."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from temloop.model.checks import require_finite, require_positive
from temloop.model.compiled import compiled
from temloop.model.errors import InputError
from temloop.model.noise import Noise
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Ints
from temloop.model.triggers.base import (
    MAY_ALTERNATE,
    Errors,
    Faults,
    Reader,
    Terms,
    Trigger,
    turns,
    usual_period,
)
from temloop.model.triggers.phase import PhaseTracker, idle_phase, read_runs, wrapped
from temloop.model.triggers.roots import ROUNDING, Sources, safe_step, summed

# Events suit the trigger if the largest burst reaches this share of the reference.
FAIR_SHARE, USUAL_SHARE = (0.2, 1.0), 0.8
# The share of a calibration's spikes that is taken to be idle.
QUIETEST = 0.15
ANGLE_ROUNDING = 3e-11


@dataclass(frozen=True)
class Crossing(Trigger):
    """Fires when x∗h + offset crosses amplitude·cos(2π·frequency·t + phase); +1 on rising above it.

    The decoder takes `phase` as a first guess, and follows the spikes where they show another.
    """

    name: ClassVar[str] = "crossing"
    integrates: ClassVar[bool] = False
    spans: ClassVar[bool] = False
    leak = 0.0

    amplitude: float
    frequency: float
    phase: float = field(default=0.0, kw_only=True)
    offset: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(amplitude=self.amplitude, frequency=self.frequency)
        require_finite(phase=self.phase)
        if not abs(self.offset) < self.amplitude:
            raise InputError("offset must be smaller than the reference's amplitude")

    @property
    def level(self) -> float:
        return self.amplitude

    @property
    def flaws(self) -> tuple[str, ...]:
        return ("offset",)

    @property
    def silent_range(self) -> None:
        return None

    def expected_spikes(self, travel: float, duration: float) -> float:
        return 2 * self.frequency * duration

    def fire(self, sources: Sources, span: Floats, errors: Errors, fired: Floats) -> int:
        reference = np.array([self.amplitude, self.frequency, self.phase, self.offset], float)
        count = _cross(sources, span, reference, fired)
        output = (
            self.amplitude * np.cos(2 * np.pi * self.frequency * fired[:count, 0] + self.phase) - self.offset
        )
        added = output**2 * (errors.distortion[0] + errors.distortion[1] * output)
        fired[:count, 0] += (errors.level[:count] - added) / fired[:count, 1]
        return count

    def reader(self, noise: Noise, output_noise: float) -> Reader:
        return _Reader(self, math.hypot(noise.comparator, output_noise))

    @classmethod
    def could_have_fired(cls, polarity: Ints) -> bool:
        return turns(polarity) > MAY_ALTERNATE

    @classmethod
    def recognised(cls, time: Floats, polarity: Ints, nominal: Self | None) -> tuple[Self, Noise]:
        """The frequency comes from the drift of the phase over ever longer stretches."""
        frequency = 1 / usual_period(time)
        for _ in range(3):
            reading, disagreement = read_runs(idle_phase(time, polarity, frequency))
            limit = float(np.quantile(disagreement, QUIETEST))
            quiet = disagreement <= limit
            turned = np.cumsum(wrapped(np.diff(reading[quiet], prepend=0)))
            frequency += np.polyfit(time[3:-2][quiet] - time[0], turned, 1)[0] / (2 * np.pi)
        return cls(1.0, frequency), Noise(timing=3 * limit / (2 * math.pi * frequency))

    def calibrated(self, level: float, faults: Faults) -> Self:
        frequency = self.frequency * (1 + faults.clock_error)
        return replace(self, amplitude=level, frequency=frequency, offset=level * faults.offset)

    def fitting_gain(self, shapes: list[Piecewise], sizes: tuple[float, float], burst_size: int) -> float:
        share = burst_size * sizes[1] * max(shape.peak for shape in shapes) / self.amplitude
        return 1.0 if FAIR_SHARE[0] <= share <= FAIR_SHARE[1] else USUAL_SHARE / share

    def fitting_peak(self) -> float:
        return self.amplitude / 2

    def circuit_values(self) -> tuple[float, ...]:
        return self.amplitude, self.frequency

    def inner_trace(self, time: Floats, output: Floats, fired: Floats) -> tuple[str, Floats]:
        return "reference", self.amplitude * np.cos(2 * np.pi * self.frequency * time + self.phase)

    def description(self) -> dict[str, str]:
        return {
            "reference": f"{self.amplitude:.4g} at {self.frequency:.7g} Hz",
            "offset": f"{self.offset / self.amplitude:.2%} of the reference",
        }


class _Reader:
    """Spikes wait while the reference's phase is unknown."""

    def __init__(self, trigger: Crossing, level_noise: float) -> None:
        self._trigger, self._angle_noise = trigger, level_noise / trigger.amplitude
        self._tracker = PhaseTracker(
            trigger.frequency, trigger.phase, math.asin(trigger.offset / trigger.amplitude)
        )

    def hear(self, time: Floats, polarity: Ints, jitter: Floats) -> None:
        timing = (2 * np.pi * self._trigger.frequency) ** 2 * jitter
        self._tracker.add(time, polarity, np.sqrt(timing + self._angle_noise**2 + ANGLE_ROUNDING**2))

    def is_ready(self, last: bool) -> bool:
        return self._tracker.locked(last)

    def terms(self, previous: Floats, time: Floats, polarity: Ints, last: Ints | int = 0) -> Terms:
        trigger = self._trigger
        angle = 2 * np.pi * (trigger.frequency * time % 1) + self._tracker.take(len(time))
        return Terms(
            since=time,
            start=time,
            value=trigger.amplitude * np.cos(angle) - trigger.offset,
            level=trigger.amplitude,
            exposure=1.0,
            end_slope=2 * np.pi * trigger.frequency * trigger.amplitude * np.sin(angle),
        )


@compiled
def _cross(sources: Sources, span: Floats, reference: Floats, fired: Floats) -> int:
    """Fill `fired` with (time, slope of the input against the reference) and return the count."""
    time, count, retired, side = span[0], 0, 0, 0.0
    amplitude, frequency, phase, offset = reference
    rate = 2 * np.pi * frequency
    while time < span[1] and count < len(fired):
        while retired < len(sources.time) and time - sources.time[retired] > sources.last_lag:
            retired += 1
        value, slope, curvature, horizon = summed(sources, retired, time)
        angle = 2 * np.pi * (frequency * time % 1) + phase
        value += offset - amplitude * math.cos(angle)
        slope += amplitude * rate * math.sin(angle)
        if side == 0:
            side = math.copysign(1.0, value)
        step = safe_step(side * value, -side * slope, curvature + amplitude * rate * rate)
        least = ROUNDING * (abs(time) + sources.last_lag)
        jumped_across = side * value < -1e3 * least * max(abs(slope), amplitude * rate)
        if step <= least or jumped_across:
            time += 0.0 if jumped_across else step
            side = -side
            fired[count, 0], fired[count, 1] = time, side * (math.inf if jumped_across else abs(slope))
            count += 1
            time += least
        else:
            time = min(time + step, max(horizon, time) + least)
    return count
