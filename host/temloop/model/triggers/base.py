"""What the rest of temloop may ask of a trigger.

Each spike gives one equation in y, the filter's output. With Y the trigger's input, which is the leaky
integral of y if the trigger `integrates` and else y itself:

    Y(end) − carry·Y(start) = value
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from temloop.model.noise import Noise
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Ints, Mask
from temloop.model.triggers.roots import Sources

# Distortion counts up to this share of a level. More is clipping, which no cubic describes.
MOST_DISTORTION = 0.25
# Some triggers' spikes alternate in polarity: the least share that does if many are lost, and if few are.
MAY_ALTERNATE, ALTERNATING = 0.7, 0.95


class Terms(NamedTuple):
    """The equations of some spikes. The slopes are those of value − Y, with no events, at the two ends.

    since: the earliest time that an equation rests on. NaN if there is no equation.
    level: the size of the threshold or of the reference.
    exposure: what an offset of 1 adds to the left side.
    bias: what each unit of the trip level's variance takes from a least-squares fit of the value.
    follows: whether an equation starts at the spike before it, and so shares that spike's timing error.
    unreset: whether it shares that spike's error of the trip level too, as nothing was reset.
    """

    since: Floats
    start: Floats
    value: Floats
    level: Floats | float
    exposure: Floats | float
    end_slope: Floats
    start_slope: Floats | float = 0.0
    carry: Floats | float = 0.0
    bias: Floats | float = 0.0
    follows: Mask | bool = False
    unreset: bool = False


class Errors(NamedTuple):
    """The noise that each spike meets, or one value for all. `output` is for an interval of one second."""

    level: Floats
    wander: Floats
    output: Floats
    distortion: tuple[float, ...]


class Reader(Protocol):
    """Turns one channel's spikes into equations, in order."""

    def hear(self, time: Floats, polarity: Ints, jitter: Floats) -> None:
        """Be told of spikes, and of the variance of their times, before their equations are asked for."""

    def is_ready(self, last: bool) -> bool:
        """Whether the spikes heard so far can be read. With `last`, no more will come."""

    def terms(self, previous: Floats, time: Floats, polarity: Ints, last: Ints | int = 0) -> Terms:
        """`previous` is the time of the spike before each, or NaN, and `last` its polarity, or 0."""


class Faults(NamedTuple):
    """What a calibration finds of a trigger of level 1. It trips at 1 + asymmetry and at −1 + asymmetry.

    `swing` is what a drive that turns at each spike has beyond the first guess, and `residue` what a reset
    leaves. The levels grow by that, or a residue of 1 and no response would fit all spikes of one sign.
    """

    offset: float = 0.0
    asymmetry: float = 0.0
    swing: float = 0.0
    residue: float = 0.0
    dead_time: float = 0.0
    leak: float = 0.0
    clock_error: float = 0.0


class Trigger(ABC):
    name: ClassVar[str]  # the scenario's `machine.encoder`, and the calibration file's `type`
    integrates: ClassVar[bool]
    spans: ClassVar[bool] = True  # whether an equation runs from one spike to the next
    leak: float

    if TYPE_CHECKING:

        @property
        def offset(self) -> float:
            """The flaw that adds `exposure` times itself to each equation."""

    @property
    def title(self) -> str:
        """Its name, and its variant if that needs other design rules."""
        return self.name

    @property
    def follows_level(self) -> bool:
        """Whether an equation is a difference of y itself, from one spike to the next, and so blind to DC."""
        return self.spans and not self.integrates

    @property
    def starts_empty(self) -> bool:
        """Whether a first spike's equation can be known, if nothing came before it."""
        return True

    @property
    @abstractmethod
    def flaws(self) -> tuple[str, ...]:
        """The fields of `Faults` that it can have, beside the clock's error."""

    @property
    @abstractmethod
    def level(self) -> float:
        """The size of the threshold or of the reference."""

    @property
    @abstractmethod
    def silent_range(self) -> float | None:
        """How far Y can move from a spike's reset with no further spike; None if silence promises nothing."""

    @abstractmethod
    def expected_spikes(self, travel: float, duration: float) -> float:
        """Roughly how many spikes come in this time, if Y goes this far in all, up and down."""

    @abstractmethod
    def fire(self, sources: Sources, span: Floats, errors: Errors, fired: Floats) -> int:
        """Fill `fired` with rows of (time, polarity), and return their count."""

    @abstractmethod
    def reader(self, noise: Noise, output_noise: float) -> Reader:
        """`output_noise` is the deviation that input noise gives y."""

    @classmethod
    @abstractmethod
    def could_have_fired(cls, polarity: Ints) -> bool:
        """Whether a calibration's spikes may be its own. Of several such triggers, the best fit wins."""

    @classmethod
    @abstractmethod
    def recognised(cls, time: Floats, polarity: Ints, nominal: Self | None) -> tuple[Self, Noise]:
        """A first guess of level 1 at the one that fired these spikes, and the noise to read them by."""

    @abstractmethod
    def calibrated(self, level: float, faults: Faults) -> Self:
        """A `recognised` trigger as it was measured, scaled to this level."""

    @abstractmethod
    def fitting_gain(self, shapes: list[Piecewise], sizes: tuple[float, float], burst_size: int) -> float:
        """The factor that makes events of these sizes and responses suit the trigger; 1 if they do."""

    @abstractmethod
    def fitting_peak(self) -> float:
        """The peak of a waveform at the filter's output that suits it."""

    @abstractmethod
    def circuit_values(self) -> tuple[float, ...]:
        """The arguments of the circuit's block of this name."""

    @abstractmethod
    def inner_trace(self, time: Floats, output: Floats, fired: Floats) -> tuple[str, Floats]:
        """The name and the values of the signal inside the trigger, for a picture."""

    @abstractmethod
    def description(self) -> dict[str, str]:
        """Its values in words, by name."""


def usual_period(time: Floats) -> float:
    """From a spike to the next but one, which with alternating polarities is a cycle."""
    return float(np.median(time[2:] - time[:-2]))


def turns(polarity: Ints) -> float:
    """The share of spikes whose polarity differs from the last one's."""
    return float(np.mean(np.diff(polarity) != 0))
