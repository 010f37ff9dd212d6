"""The level-crossing trigger, or delta modulator."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from temloop.model.checks import require_finite, require_not_negative, require_positive
from temloop.model.noise import Noise
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Ints
from temloop.model.triggers.base import Errors, Faults, Reader, Trigger
from temloop.model.triggers.corridor import Corridor, gain_for_spikes
from temloop.model.triggers.roots import Sources

USUAL_STEPS_TO_THE_PEAK = 16


@dataclass(frozen=True)
class LevelCrossing(Trigger):
    """Fires when x∗h has risen by `step`, or fallen by `negative_step`, since the last spike. It starts at 0.

    What it moves in the `dead_time` after a spike is lost. The level that it holds gains `drift` a second,
    and falls short of each new value by `residue`.
    """

    name: ClassVar[str] = "level-crossing"
    integrates: ClassVar[bool] = False
    leak = 0.0

    step: float
    negative_step: float | None = field(default=None, kw_only=True)
    dead_time: float = field(default=0.0, kw_only=True)
    drift: float = field(default=0.0, kw_only=True)
    residue: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(step=self.step, negative_step=self.lower)
        require_not_negative(dead_time=self.dead_time)
        require_finite(drift=self.drift)
        self._corridor.check_residue()

    @property
    def lower(self) -> float:
        return self.step if self.negative_step is None else self.negative_step

    @property
    def level(self) -> float:
        return self.step

    @property
    def offset(self) -> float:
        return self.drift

    @property
    def flaws(self) -> tuple[str, ...]:
        return "offset", "asymmetry", "residue", "dead_time"

    @property
    def silent_range(self) -> float:
        return max(self.step, self.lower) + abs(self.residue)

    @property
    def _corridor(self) -> Corridor:
        return Corridor(
            upper=self.step,
            lower=self.lower,
            drive=self.drift,
            dead_time=self.dead_time,
            residue=self.residue,
        )

    def expected_spikes(self, travel: float, duration: float) -> float:
        return (travel + abs(self.drift) * duration) / (self.step - self.residue)

    def fire(self, sources: Sources, span: Floats, errors: Errors, fired: Floats) -> int:
        quiet = errors._replace(output=0 * errors.output)
        return self._corridor.fire(sources, span, quiet, fired, from_zero=True)

    def reader(self, noise: Noise, output_noise: float) -> Reader:
        return self._corridor

    @classmethod
    def could_have_fired(cls, polarity: Ints) -> bool:
        """Its spikes are those of an integrator behind the filter's derivative, which decodes them too."""
        return False

    @classmethod
    def recognised(cls, time: Floats, polarity: Ints, nominal: Self | None) -> tuple[Self, Noise]:
        return cls(1.0), Noise()

    def calibrated(self, level: float, faults: Faults) -> Self:
        return replace(
            self,
            step=level * (1 + faults.residue + faults.asymmetry),
            negative_step=level * (1 + faults.residue - faults.asymmetry),
            dead_time=faults.dead_time,
            drift=level * faults.offset,
            residue=level * faults.residue,
        )

    def fitting_gain(self, shapes: list[Piecewise], sizes: tuple[float, float], burst_size: int) -> float:
        return gain_for_spikes(2 * sizes[0] * min(shape.peak for shape in shapes) / self.step)

    def fitting_peak(self) -> float:
        return USUAL_STEPS_TO_THE_PEAK * self.step

    def circuit_values(self) -> tuple[float, ...]:
        return self.step, self.lower, self.dead_time

    def inner_trace(self, time: Floats, output: Floats, fired: Floats) -> tuple[str, Floats]:
        return "change", self._corridor.trace(time, np.diff(output), fired)

    def description(self) -> dict[str, str]:
        return {
            "steps": f"+{self.step:.5g} and -{self.lower:.5g}",
            "dead time": f"{self.dead_time:.3g} s",
            "drift": f"{self.drift / self.step:.3g} steps/s",
        } | ({"residue": f"{self.residue / self.step:.2g} steps"} if self.residue else {})
