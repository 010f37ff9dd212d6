"""The integrate-and-fire trigger, with or without a bias."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from temloop.model.checks import require_finite, require_not_negative, require_positive
from temloop.model.noise import Noise
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Ints
from temloop.model.triggers.base import ALTERNATING, Errors, Faults, Reader, Trigger, turns
from temloop.model.triggers.corridor import Corridor, areas, gain_for_bias, gain_for_spikes
from temloop.model.triggers.roots import Sources

# With a bias it never rests: intervals this many times the median take under this share of the time.
PAUSE, MOST_PAUSED = 5.0, 0.05


@dataclass(frozen=True)
class IntegrateAndFire(Trigger):
    """Fires when ∫ (x∗h + bias + offset)·exp(−leak·(tₙ−t)) dt, from `dead_time` after the last spike, trips.

    It trips at +`threshold` and at −`negative_threshold`, which is the same size unless given. With a `bias`
    above the signal's peak it is Lazar's machine, and every spike is +1. A reset that isn't complete leaves
    the integral at `residue`, with the spike's sign.
    """

    name: ClassVar[str] = "integrate-and-fire"
    integrates: ClassVar[bool] = True

    threshold: float
    negative_threshold: float | None = field(default=None, kw_only=True)
    dead_time: float = field(default=0.0, kw_only=True)
    offset: float = field(default=0.0, kw_only=True)
    leak: float = field(default=0.0, kw_only=True)
    bias: float = field(default=0.0, kw_only=True)
    residue: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(threshold=self.threshold, negative_threshold=self.lower)
        require_not_negative(dead_time=self.dead_time, leak=self.leak, bias=self.bias)
        require_finite(offset=self.offset)
        self._corridor.check_residue()

    @property
    def lower(self) -> float:
        return self.threshold if self.negative_threshold is None else self.negative_threshold

    @property
    def level(self) -> float:
        return self.threshold

    @property
    def title(self) -> str:
        return f"biased {self.name}" if self.bias else self.name

    @property
    def starts_empty(self) -> bool:
        return not self.bias

    @property
    def flaws(self) -> tuple[str, ...]:
        return ("offset", "dead_time", "leak") + ("asymmetry", "residue") * (not self.bias)

    @property
    def silent_range(self) -> float | None:
        return None if self.bias else max(self.threshold, self.lower) + abs(self.residue)

    @property
    def _corridor(self) -> Corridor:
        return Corridor(
            upper=self.threshold,
            lower=self.lower,
            drive=self.bias + self.offset,
            dead_time=self.dead_time,
            leak=self.leak,
            residue=self.residue,
        )

    def expected_spikes(self, travel: float, duration: float) -> float:
        count = (travel + abs(self.bias + self.offset) * duration) / (self.threshold - self.residue)
        return min(count, duration / self.dead_time) if self.dead_time else count

    def fire(self, sources: Sources, span: Floats, errors: Errors, fired: Floats) -> int:
        return self._corridor.fire(sources, span, errors, fired)

    def reader(self, noise: Noise, output_noise: float) -> Reader:
        return self._corridor

    @classmethod
    def could_have_fired(cls, polarity: Ints) -> bool:
        return turns(polarity) <= ALTERNATING

    @classmethod
    def recognised(cls, time: Floats, polarity: Ints, nominal: Self | None) -> tuple[Self, Noise]:
        intervals = np.diff(time)
        usual = float(np.median(intervals))
        paused = intervals[intervals > PAUSE * usual].sum() / intervals.sum()
        biased = nominal.bias if nominal else abs(polarity.mean()) > ALTERNATING and paused < MOST_PAUSED
        drive = float(np.sign(polarity.mean())) / usual if biased else 0.0
        # Spikes that are all −1 have a negative bias, which is an offset.
        return cls(1.0, bias=max(drive, 0.0), offset=min(drive, 0.0)), Noise()

    def calibrated(self, level: float, faults: Faults) -> Self:
        """Spikes can't tell an offset from a bias."""
        drive = level * (self.bias + self.offset + faults.offset)
        return replace(
            self,
            threshold=level * (1 + faults.residue + faults.asymmetry),
            negative_threshold=level * (1 + faults.residue - faults.asymmetry),
            dead_time=faults.dead_time,
            offset=0.0 if self.bias else drive,
            leak=faults.leak,
            bias=drive if self.bias else 0.0,
            residue=level * faults.residue,
        )

    def fitting_gain(self, shapes: list[Piecewise], sizes: tuple[float, float], burst_size: int) -> float:
        if self.bias:
            return gain_for_bias(self.bias, shapes, burst_size * sizes[1])
        lags = [np.linspace(shape.start, shape.end, 2048) for shape in shapes]
        charges = [np.trapezoid(np.abs(shape(lag)), lag) for shape, lag in zip(shapes, lags, strict=True)]
        return gain_for_spikes(sizes[0] * float(min(charges)) / self.threshold)

    def fitting_peak(self) -> float:
        return self.bias / 2 or 1.0

    def circuit_values(self) -> tuple[float, ...]:
        return self.threshold, self.lower, self.dead_time, self.leak, self.bias

    def inner_trace(self, time: Floats, output: Floats, fired: Floats) -> tuple[str, Floats]:
        return "integrator", self._corridor.trace(time, areas(time, output), fired)

    def description(self) -> dict[str, str]:
        drive = "bias" if self.bias else "offset"
        return {
            "thresholds": f"+{self.threshold:.5g} and -{self.lower:.5g}",
            "dead time": f"{self.dead_time:.3g} s",
            "leak": f"{self.leak:.3g} /s",
            drive: f"{(self.bias + self.offset) / self.threshold:.{6 if self.bias else 3}g} thresholds/s",
        } | ({"residue": f"{self.residue / self.threshold:.2g} thresholds"} if self.residue else {})
