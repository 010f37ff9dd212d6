"""The sizes of a machine's noises."""

import math
from dataclasses import dataclass

from temloop.model.checks import require_not_negative


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Root-mean-square sizes of independent Gaussian noises.

    timing: error of each spike's time (s), beside the timer's resolution.
    comparator: error of the trip level at each spike, in the threshold's or the reference's unit.
    input: white noise at the input. Its integral over Δ seconds has a deviation of `input`·√Δ.
    offset: wander of an integrator's offset from one interval to the next.
    output: white noise at an integrator's input, in the same way as `input`.
    """

    timing: float = 0.0
    comparator: float = 0.0
    input: float = 0.0
    offset: float = 0.0
    output: float = 0.0

    def __post_init__(self) -> None:
        require_not_negative(**vars(self))

    def __add__(self, other: "Noise") -> "Noise":
        """Both together."""
        return Noise(**{name: math.hypot(size, getattr(other, name)) for name, size in vars(self).items()})
