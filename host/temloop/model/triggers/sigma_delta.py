"""The asynchronous sigma-delta trigger."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from temloop.model.checks import require_finite, require_not_negative, require_positive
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
from temloop.model.triggers.corridor import areas, exposure, gain_for_bias, gather
from temloop.model.triggers.roots import Sources


@dataclass(frozen=True)
class SigmaDelta(Trigger):
    """An integrator of x∗h + offset ± `bias`, whose sign turns each time that it reaches ±`threshold`.

    It starts at 0, rising, and a spike is +1 at the top. `kick` is the charge that each turn adds.
    """

    name: ClassVar[str] = "sigma-delta"
    integrates: ClassVar[bool] = True

    threshold: float
    bias: float
    offset: float = field(default=0.0, kw_only=True)
    leak: float = field(default=0.0, kw_only=True)
    kick: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(threshold=self.threshold, bias=self.bias)
        require_not_negative(leak=self.leak)
        require_finite(offset=self.offset, kick=self.kick)

    @property
    def level(self) -> float:
        return 2 * self.threshold

    @property
    def starts_empty(self) -> bool:
        return False

    @property
    def flaws(self) -> tuple[str, ...]:
        return "offset", "asymmetry", "swing", "leak"

    @property
    def silent_range(self) -> None:
        return None

    def expected_spikes(self, travel: float, duration: float) -> float:
        return self.bias * duration / self.level

    def fire(self, sources: Sources, span: Floats, errors: Errors, fired: Floats) -> int:
        rising, level = np.arange(len(fired)) % 2 == 0, self.threshold + errors.level
        drive = self.offset + errors.wander + np.where(rising, self.bias, -self.bias)
        # Only the threshold ahead can trip it, however far the input pushes it back.
        levels = np.where(rising, level, np.inf), np.where(rising, np.inf, level), drive, errors.output
        return gather(
            sources, span, levels, (0.0, self.leak, *errors.distortion, False, self.kick, False), fired
        )

    def reader(self, noise: Noise, output_noise: float) -> Reader:
        return self

    def hear(self, time: Floats, polarity: Ints, jitter: Floats) -> None:
        """Its equations need no spike but their own two."""

    def is_ready(self, last: bool) -> bool:
        return True

    def terms(self, previous: Floats, time: Floats, polarity: Ints, last: Ints | int = 0) -> Terms:
        carry, charging = np.exp(-self.leak * (time - previous)), exposure(self.leak, time - previous)
        drive, top = self.offset + polarity * self.bias, polarity * self.threshold
        return Terms(
            since=previous,
            start=previous,
            value=top + carry * (top - self.kick) - drive * charging,
            level=self.level,
            exposure=charging,
            end_slope=drive - self.leak * top,
            start_slope=drive + self.leak * top,
            carry=carry,
            follows=True,
            unreset=True,
        )

    @classmethod
    def could_have_fired(cls, polarity: Ints) -> bool:
        return turns(polarity) > MAY_ALTERNATE

    @classmethod
    def recognised(cls, time: Floats, polarity: Ints, nominal: Self | None) -> tuple[Self, Noise]:
        return cls(0.5, 2 / usual_period(time)), Noise()

    def calibrated(self, level: float, faults: Faults) -> Self:
        return replace(
            self,
            threshold=level / 2,
            bias=level * (self.bias + faults.swing),
            offset=level * faults.offset,
            leak=faults.leak,
            kick=-level * faults.asymmetry,
        )

    def fitting_gain(self, shapes: list[Piecewise], sizes: tuple[float, float], burst_size: int) -> float:
        return gain_for_bias(self.bias, shapes, burst_size * sizes[1])

    def fitting_peak(self) -> float:
        return self.bias / 2

    def circuit_values(self) -> tuple[float, ...]:
        return self.threshold, self.bias

    def inner_trace(self, time: Floats, output: Floats, fired: Floats) -> tuple[str, Floats]:
        """Each stretch between two spikes is put where it ends or begins at a threshold."""
        stretch = np.searchsorted(fired, time)
        gains = np.append(0, areas(time, output + self.offset))
        # The way that it runs is that of the nearest whole stretch, which must add up to the level.
        first = int(stretch[-1] > 1)
        lasted, gained = np.append(0, np.diff(time))[stretch == first].sum(), gains[stretch == first].sum()
        way = np.sign(gained * (self.level - self.bias * lasted)) or 1.0
        ways = way * (-1.0) ** (stretch - first)
        value = np.cumsum(gains + ways * self.bias * np.append(0, np.diff(time)))
        turned = np.searchsorted(stretch, np.maximum(stretch, 1)) - 1
        return "integrator", value - value[turned] + ways[turned] * self.threshold

    def description(self) -> dict[str, str]:
        return {
            "threshold": f"±{self.threshold:.5g}",
            "idle rate": f"{self.bias / self.level:.6g} spikes/s",
            "offset": f"{self.offset / self.bias:.2%} of the bias",
            "leak": f"{self.leak:.3g} /s",
            "kick": f"{self.kick / self.threshold:.2%} of the threshold",
        }
