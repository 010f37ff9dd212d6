"""RC E-spline kernels at one time scale, and the triggers that the proofs and the hardware leave them."""

import math
from dataclasses import dataclass, replace

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Crossing, IntegrateAndFire, Machine, Trigger
from temloop.model.signal import response

# Decay rates in units of 1/T. Slower poles leave long tails where parts are off, and a Bessel delay
# can't cancel faster ones.
PAIR_OF_RATES = (0.75, 1.25)
SLOWEST_RATE, FASTEST_RATE = 0.5, 2.5
RATE_STEPS = (0.5, 0.4, 0.25, 0.2, 0.125, 0.1, 0.05)
# The shortest interval between spikes: what is needed, then what is preferred.
LEAST_TICKS, USUAL_TICKS = 8.0, 50.0
# The same in T. An integrator's reset lasts at least 0.001 T.
LEAST_INTERVAL, USUAL_INTERVAL = 1e-3, 8e-3
USUAL_SPIKES = 20
USUAL_PERIODS_PER_KNOT = 2.0  # for each exponent
REFERENCE_HEADROOM = 1.3
# In periods: the crossings either side of a crest, with the largest input.
CLOSEST_CROSSINGS = math.acos(1 / REFERENCE_HEADROOM) / math.pi
# A chosen value keeps this factor away from each bound, for the parts' tolerance.
MARGIN = 1.08


@dataclass(frozen=True)
class Limit:
    """A bound on the threshold or the reference frequency, and what sets it."""

    value: float
    cause: str
    by_timer: bool = False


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


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def fits_before_knot(wanted: Requirements, time_scale: float) -> bool:
    return MARGIN * (bounds.event_length(wanted.signal) + bounds.burst_span(wanted.signal)) < time_scale


def candidate(wanted: Requirements, time_scale: float) -> Candidate:
    """Only for a time scale that `fits_before_knot`."""
    kernels = _kernels(wanted, time_scale)
    choose = _reference if wanted.encoder == "crossing" else _threshold
    trigger, proven, floor, ceiling = choose(wanted, kernels)
    return Candidate(Machine(tuple(Channel(kernel, trigger) for kernel in kernels)), proven, floor, ceiling)


def area(kernel: ESpline, wanted: Requirements) -> float:
    """The charge that one event of amplitude 1 brings."""
    return response(kernel, wanted.signal).integral()[1]


def loudest_output(kernel: ESpline, wanted: Requirements) -> float:
    return bounds.least_reference_amplitude(kernel, wanted.signal, wanted.most_amplitude)


def usual_threshold(wanted: Requirements, kernels: list[ESpline]) -> float:
    """What suits a circuit if no bound is in the way: many spikes, but none in a hurry."""
    interval = max(
        USUAL_TICKS * wanted.board.tick,
        USUAL_INTERVAL * kernels[0].time_scale,
        MARGIN * _shortest_interval(wanted).value,
    )
    return max(
        wanted.least_amplitude * min(area(kernel, wanted) for kernel in kernels) / USUAL_SPIKES,
        interval * max(loudest_output(kernel, wanted) for kernel in kernels),
    )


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


def _shortest_interval(wanted: Requirements) -> Limit:
    mcu = wanted.board
    serving = wanted.channels * max(mcu.service_time, 1 / (mcu.max_rate or math.inf))
    return max(
        Limit(LEAST_TICKS * mcu.tick, f"spikes must be {LEAST_TICKS:g} timer ticks apart"),
        Limit(serving, f"the {mcu.profile} takes {serving:.3g} s to serve a spike"),
        key=lambda limit: limit.value,
    )


def _within(value: float, floor: Limit, ceiling: Limit) -> float:
    return rounded(min(max(value, floor.value * MARGIN), ceiling.value / MARGIN))


def _threshold(wanted: Requirements, kernels: list[ESpline]) -> tuple[Trigger, bounds.Span, Limit, Limit]:
    signal, time_scale = wanted.signal, kernels[0].time_scale
    # A burst may hold fewer events than its size, and one alone brings the least charge.
    ranges = [
        bounds.threshold_range(kernel, each, wanted.least_amplitude, wanted.most_amplitude)
        for kernel in kernels
        for each in (signal, replace(signal, burst_size=1))
    ]
    lower, upper = max(each[0] for each in ranges), min(each[1] for each in ranges)
    loudest, shortest = max(loudest_output(kernel, wanted) for kernel in kernels), _shortest_interval(wanted)
    floor = max(
        Limit(lower, f"the largest {'burst' if signal.burst_size > 1 else 'pulse'} must end before it trips"),
        Limit(loudest * shortest.value, f"{shortest.cause}, even for the largest input", by_timer=True),
        Limit(
            loudest * LEAST_INTERVAL * time_scale, "the largest input must leave the integrator time to reset"
        ),
        key=lambda limit: limit.value,
    )
    ceiling = Limit(upper, "the weakest event must fire enough spikes before the kernel's first knot")
    threshold = _within(usual_threshold(wanted, kernels), floor, ceiling)
    return IntegrateAndFire(threshold), (lower, upper), floor, ceiling


def _reference(wanted: Requirements, kernels: list[ESpline]) -> tuple[Trigger, bounds.Span, Limit, Limit]:
    lower, upper = bounds.reference_frequency_range(kernels[0], wanted.signal)
    shortest = _shortest_interval(wanted)
    floor = Limit(lower, "enough crossings must come before the kernel's first knot")
    ceiling = min(
        Limit(upper, "a burst must end within half a period"),
        Limit(CLOSEST_CROSSINGS / shortest.value, shortest.cause, by_timer=True),
        key=lambda limit: limit.value,
    )
    amplitude = rounded(REFERENCE_HEADROOM * max(loudest_output(kernel, wanted) for kernel in kernels))
    usual = USUAL_PERIODS_PER_KNOT * wanted.order / kernels[0].time_scale
    return Crossing(amplitude, _within(usual, floor, ceiling)), (lower, upper), floor, ceiling
