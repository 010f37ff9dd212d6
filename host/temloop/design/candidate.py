"""RC E-spline kernels at one time scale, and the triggers that the proofs and the hardware leave them."""

import math
from dataclasses import dataclass

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.design.rules import RULES
from temloop.design.rules.base import MARGIN, Limit, rounded
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine

# Decay rates in units of 1/T. Slower poles leave long tails where parts are off, and a Bessel delay
# can't cancel faster ones.
PAIR_OF_RATES = (0.75, 1.25)
SLOWEST_RATE, FASTEST_RATE = 0.5, 2.5
RATE_STEPS = (0.5, 0.4, 0.25, 0.2, 0.125, 0.1, 0.05)


@dataclass(frozen=True)
class Candidate:
    """`floor` and `ceiling` bound the threshold or the reference's frequency; the range may be empty.

    proven: the range that the sufficient conditions alone allow.
    """

    machine: Machine
    proven: bounds.Span
    floor: Limit
    ceiling: Limit

    @property
    def shortfall(self) -> float:
        """The factor by which the range is too narrow: at most 1 if a value fits."""
        return self.floor.value * MARGIN**2 / self.ceiling.value if self.ceiling.value > 0 else math.inf


def fits_before_knot(wanted: Requirements, time_scale: float) -> bool:
    return MARGIN * (bounds.event_length(wanted.signal) + bounds.burst_span(wanted.signal)) < time_scale


def candidate(wanted: Requirements, time_scale: float) -> Candidate:
    """Only for a time scale that `fits_before_knot`."""
    kernels = _kernels(wanted, time_scale)
    trigger, proven, floor, ceiling = RULES[wanted.trigger].choose(wanted, kernels)
    return Candidate(Machine(tuple(Channel(kernel, trigger) for kernel in kernels)), proven, floor, ceiling)


def _kernels(wanted: Requirements, time_scale: float) -> list[ESpline]:
    """Rates in even steps, for Prony's method. Each slow one goes with a fast one, for like gains."""
    count = wanted.channels * wanted.order
    step = next(each for each in RATE_STEPS if SLOWEST_RATE + each * (count - 1) <= FASTEST_RATE)
    rates = PAIR_OF_RATES if count == 2 else [SLOWEST_RATE + step * index for index in range(count)]
    unit = rounded(1 / time_scale, 2)
    kernels = []
    for channel in range(wanted.channels):
        slow = range(channel, count // 2, wanted.channels)
        own = sorted(rounded(unit * rates[index], 12) for each in slow for index in (each, -1 - each))
        support = rounded(wanted.order * time_scale, 12)
        kernels.append(ESpline(support, decay_rates=tuple(own), derivative=wanted.signal.kind == "steps"))
    return kernels
