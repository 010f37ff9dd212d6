"""The integrate-and-fire trigger."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from temloop.model.checks import require_finite, require_not_negative, require_positive
from temloop.model.compiled import compiled
from temloop.model.lookup import charging_time, look_up
from temloop.model.noise import Noise
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Ints
from temloop.model.triggers.base import MOST_DISTORTION, Errors, Faults, Reader, Terms, Trigger
from temloop.model.triggers.roots import ROUNDING, Sources, safe_step, summed

# Events suit the trigger if the least fires this many spikes. Others are scaled to the usual count.
FAIR_SPIKES, USUAL_SPIKES = (3.0, 1000.0), 20.0


@dataclass(frozen=True)
class IntegrateAndFire(Trigger):
    """Fires when ∫ (x∗h + offset)·exp(−leak·(tₙ−t)) dt, from `dead_time` after the last spike, trips.

    It trips at +`threshold` and at −`negative_threshold`, which is the same size unless given.
    """

    name: ClassVar[str] = "integrate-and-fire"
    integrates: ClassVar[bool] = True

    threshold: float
    negative_threshold: float | None = field(default=None, kw_only=True)
    dead_time: float = field(default=0.0, kw_only=True)
    offset: float = field(default=0.0, kw_only=True)
    leak: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(threshold=self.threshold, negative_threshold=self.lower)
        require_not_negative(dead_time=self.dead_time, leak=self.leak)
        require_finite(offset=self.offset)

    @property
    def lower(self) -> float:
        return self.threshold if self.negative_threshold is None else self.negative_threshold

    @property
    def level(self) -> float:
        return self.threshold

    @property
    def silent_range(self) -> float:
        return max(self.threshold, self.lower)

    def expected_spikes(self, area: float, duration: float) -> float:
        count = (area + abs(self.offset) * duration) / self.threshold
        return min(count, duration / self.dead_time) if self.dead_time else count

    def fire(self, sources: Sources, span: Floats, errors: Errors, fired: Floats) -> int:
        levels = np.column_stack(
            [
                self.threshold + errors.level,
                self.lower + errors.level,
                self.offset + errors.wander,
                errors.output,
            ]
        )
        levels = np.broadcast_to(levels, (len(fired), 4))
        flaws = np.array([self.dead_time, self.leak, *errors.distortion], float)
        return _fire(sources, span, levels, flaws, fired)

    def reader(self, noise: Noise, output_noise: float) -> Reader:
        return _Reader(self)

    @classmethod
    def recognised(cls, time: Floats, polarity: Ints) -> tuple[Self, Noise]:
        return cls(1.0), Noise()

    def calibrated(self, level: float, faults: Faults) -> Self:
        return replace(
            self,
            threshold=level * (1 + faults.asymmetry),
            negative_threshold=level * (1 - faults.asymmetry),
            dead_time=faults.dead_time,
            offset=level * faults.offset,
            leak=faults.leak,
        )

    def fitting_gain(self, shapes: list[Piecewise], sizes: tuple[float, float], burst_size: int) -> float:
        lags = [np.linspace(shape.start, shape.end, 2048) for shape in shapes]
        areas = [np.trapezoid(np.abs(shape(lag)), lag) for shape, lag in zip(shapes, lags, strict=True)]
        spikes = sizes[0] * float(min(areas)) / self.threshold
        return 1.0 if FAIR_SPIKES[0] <= spikes <= FAIR_SPIKES[1] else USUAL_SPIKES / spikes

    def circuit_values(self) -> tuple[float, ...]:
        return self.threshold, self.lower, self.dead_time, self.leak

    def inner_trace(self, time: Floats, output: Floats, fired: Floats) -> tuple[str, Floats]:
        last_spike = np.append(-np.inf, fired)[np.searchsorted(fired, time)]
        held = (time - last_spike <= self.dead_time) | np.append(True, last_spike[1:] > last_spike[:-1])
        gains = np.diff(time) * ((output[1:] + output[:-1]) / 2 + self.offset)
        level = np.zeros(len(time))
        for index, (gain, kept) in enumerate(zip(gains, np.exp(-self.leak * np.diff(time)), strict=True), 1):
            level[index] = 0.0 if held[index] else kept * level[index - 1] + gain
        return "integrator", level

    def description(self) -> dict[str, str]:
        return {
            "thresholds": f"+{self.threshold:.5g} and -{self.lower:.5g}",
            "dead time": f"{self.dead_time:.3g} s",
            "leak": f"{self.leak:.3g} /s",
            "offset": f"{self.offset / self.threshold:.3g} thresholds/s",
        }


@dataclass(frozen=True)
class _Reader:
    trigger: IntegrateAndFire

    def hear(self, time: Floats, polarity: Ints, jitter: Floats) -> None:
        """An integrator's equations need no spike but their own two."""

    def is_ready(self, last: bool) -> bool:
        return True

    def terms(self, previous: Floats, time: Floats, polarity: Ints) -> Terms:
        trigger = self.trigger
        start = np.minimum(previous + trigger.dead_time, time)
        duration = time - start
        charging = -np.expm1(-trigger.leak * duration) / trigger.leak if trigger.leak else duration
        level = np.where(polarity > 0, trigger.threshold, trigger.lower)
        return Terms(
            since=previous,
            start=start,
            value=polarity * level - trigger.offset * charging,
            level=level,
            exposure=charging,
            end_slope=trigger.offset - trigger.leak * polarity * level,
            start_slope=trigger.offset,
            carry=np.exp(-trigger.leak * duration),
            bias=polarity / level,  # a high trip level also lengthens its row
            follows=True,
        )


@compiled
def _fire(sources: Sources, span: Floats, levels: Floats, flaws: Floats, fired: Floats) -> int:
    """`levels` is (upper, lower, offset, output noise) for each spike."""
    dead_time, leak, square, cube = flaws
    time, count, retired = span[0], 0, 0
    rest = 0.0  # the charge that no live source accounts for
    resetting, began = True, time
    while time < span[1] and count < len(fired):
        while retired < len(sources.time) and time - sources.time[retired] > sources.last_lag:
            part, _ = look_up(sources.table, sources.entry[retired], time - sources.time[retired])
            rest += sources.amplitude[retired] * part
            retired += 1
        value, slope, curvature, horizon = summed(sources, retired, time)
        if resetting:
            rest, resetting, began = -value, False, time
        noise = levels[count, 3] * math.sqrt(time - began)
        upper, lower, offset = levels[count, 0] - noise, levels[count, 1] + noise, levels[count, 2]
        drift = offset - leak * rest
        curvature += leak * abs(drift)
        up = safe_step(upper - value - rest, slope + drift, curvature)
        down = safe_step(lower + value + rest, -slope - drift, curvature)
        least = ROUNDING * (abs(time) + sources.last_lag)
        if min(up, down) <= least:
            time += min(up, down)
            if (square or cube) and time > began:
                output = (upper if up < down else -lower) / (time - began) - offset
                most = MOST_DISTORTION * (time - began)
                time -= min(
                    max((time - began) * output**2 * (square + cube * output) / (slope + drift), -most), most
                )
            fired[count, 0], fired[count, 1] = time, 1.0 if up < down else -1.0
            count += 1
            time += dead_time
            resetting = True
            continue
        later = min(time + min(up, down), max(horizon, time) + least, span[1])
        rest += drift * charging_time(leak, later - time)
        time = later
    return count
