"""What the designer asks of a trigger's rules, and the helpers that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import ClassVar, Generic, NamedTuple, TypeVar

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.model.kernels import ESpline
from temloop.model.signal import Signal, response
from temloop.model.triggers import Trigger

# The least number of ticks between spikes.
LEAST_TICKS = 8.0
# A chosen value keeps this factor away from each bound, for the parts' tolerance.
MARGIN = 1.08

# A bias or a reference is this many times a waveform's peak, and spikes come this many times as fast as
# they must. Less of either leaves the samples round a peak far noisier than the rest.
WAVEFORM_HEADROOM, OVERSAMPLING = 2.0, 1.4

NOT_PROVEN = "exact recovery is not guaranteed"
USUALLY_FINE = "the refined method usually does without it"

Kind = TypeVar("Kind", bound=Trigger)


@dataclass(frozen=True)
class Limit:
    """A bound on the threshold or the reference frequency, and what sets it."""

    value: float
    cause: str
    by_timer: bool = False


class Choice(NamedTuple):
    """A trigger, the range that the sufficient conditions allow its chosen value, and the tightest bounds."""

    trigger: Trigger
    proven: bounds.Span
    floor: Limit
    ceiling: Limit


class Load(NamedTuple):
    """Spikes over all channels: a second at the peak, a second with no events, and a burst.

    spikes_per_burst: for a weakest lone event and a largest burst; None if events add no spikes.
    """

    peak_rate: float
    idle_rate: float
    spikes_per_burst: bounds.Span | None
    least_reference: float | None = None


class Outline(NamedTuple):
    """What a design needs to know of a waveform: its slopes are the mean magnitude and the steepest."""

    bandwidth: float
    peak: float
    mean_slope: float
    most_slope: float


class Rules(ABC, Generic[Kind]):
    chosen: ClassVar[str]  # the name of the value that is chosen
    unit: ClassVar[str] = ""
    needs_narrow_range: ClassVar[bool] = False  # whether a narrower range of amplitudes helps
    burst_caveat: ClassVar[str] = ""

    @abstractmethod
    def choose(self, wanted: Requirements, kernels: list[ESpline]) -> Choice: ...

    @abstractmethod
    def load(self, trigger: Kind, wanted: Requirements, kernels: list[ESpline]) -> Load: ...

    def keys(self, trigger: Kind) -> str:
        """The trigger's lines of the scenario's [machine] table."""
        own = (each for each in fields(trigger) if getattr(trigger, each.name) != each.default)  # type: ignore[arg-type]
        return "\n".join(f"{each.name} = {getattr(trigger, each.name):g}" for each in own)

    def remark(self, wanted: Requirements, kernels: list[ESpline]) -> str:
        """Comment lines to go after those."""
        return ""

    @abstractmethod
    def for_waveform(self, waveform: Outline) -> tuple[Kind, Load]:
        """One that suits a bandlimited waveform, with no filter. Its `idle_rate` is the mean rate."""

    def for_recording(self, wanted: Requirements, kernel: ESpline) -> tuple[Kind, Load]:
        """For real pulses, which are too wide for the sufficient conditions: by the filter's output alone."""
        shape, bandwidth = response(kernel, wanted.signal), 2 / kernel.time_scale
        slope = shape.derivative().peak
        weakest = wanted.least_amplitude * slope * 2
        return self.for_waveform(
            Outline(bandwidth, wanted.most_amplitude * shape.peak, weakest, wanted.most_amplitude * slope)
        )

    def waveform_conditions(self, trigger: Kind, peak: float, bandwidth: float) -> list[str]:
        """A sentence if a waveform with this peak at the filter's output may fire too few spikes."""
        return []

    @abstractmethod
    def broken_conditions(
        self, channels: list[tuple[ESpline, Kind]], signal: Signal, amplitudes: bounds.Span, alone: bool
    ) -> Iterator[str]:
        """A sentence for each of the paper's conditions that fails. A burst `alone` meets no old charge."""


def broken(name: str, rule: str, consequence: str) -> str:
    return f"the sufficient condition on the {name} is broken: {rule}; {consequence}"


def too_slow(slowest: float, bandwidth: float, remedy: str) -> list[str]:
    if slowest > 2 * bandwidth:
        return []
    rule = f"it must stay above {2 * bandwidth:g} a second, and falls to {max(slowest, 0):.4g} at the peak"
    return [broken("spike rate", rule, f"{remedy}, or expect wide error bars there")]


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def loudest_output(kernel: ESpline, wanted: Requirements) -> float:
    return bounds.least_reference_amplitude(kernel, wanted.signal, wanted.most_amplitude)


def shortest_interval(wanted: Requirements, *, endless: bool = False) -> Limit:
    """Between one channel's spikes. The link too limits those that are `endless`."""
    mcu = wanted.board
    fastest = min(mcu.max_rate or math.inf, wanted.most_spike_rate if endless else math.inf)
    serving = wanted.channels * max(mcu.service_time, 1 / fastest)
    return max(
        Limit(LEAST_TICKS * mcu.tick, f"spikes must be {LEAST_TICKS:g} timer ticks apart"),
        Limit(serving, f"the {mcu.profile} takes {serving:.3g} s to serve a spike"),
        key=lambda limit: limit.value,
    )


def carried(wanted: Requirements, travel: float) -> Limit:
    """The least level with which bursts that `travel` so far, over all channels, don't outrun the link."""
    rate = wanted.most_spike_rate
    cause = f"the {wanted.board.profile} and its link carry {rate:,.0f} spikes a second"
    return Limit(
        wanted.signal.burst_size * wanted.most_amplitude * travel / (rate * wanted.least_spacing), cause
    )


def within(value: float, floor: Limit, ceiling: Limit) -> float:
    return rounded(min(max(value, floor.value * MARGIN), ceiling.value / MARGIN))
