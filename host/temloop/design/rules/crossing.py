"""Choose a crossing trigger's reference."""

import math
from collections.abc import Iterator

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.design.rules.base import (
    NOT_PROVEN,
    OVERSAMPLING,
    USUALLY_FINE,
    WAVEFORM_HEADROOM,
    Choice,
    Limit,
    Load,
    Outline,
    Rules,
    broken,
    loudest_output,
    rounded,
    shortest_interval,
    too_slow,
    within,
)
from temloop.model.kernels import ESpline
from temloop.model.signal import Signal
from temloop.model.triggers import Crossing

USUAL_PERIODS_PER_KNOT = 2.0  # for each exponent
REFERENCE_HEADROOM = 1.3
# In periods: the crossings either side of a crest, with the largest input.
CLOSEST_CROSSINGS = math.acos(1 / REFERENCE_HEADROOM) / math.pi


class CrossingRules(Rules[Crossing]):
    chosen, unit = "reference frequency", " Hz"
    burst_caveat = (
        "a real crossing machine splits bursts poorly: try the scenario with `temloop run`, and "
        "compare integrate-and-fire"
    )

    def choose(self, wanted: Requirements, kernels: list[ESpline]) -> Choice:
        lower, upper = bounds.reference_frequency_range(kernels[0], wanted.signal)
        shortest, endless = shortest_interval(wanted), shortest_interval(wanted, endless=True)
        floor = Limit(lower, "enough crossings must come before the kernel's first knot")
        ceiling = min(
            Limit(upper, "a burst must end within half a period"),
            Limit(CLOSEST_CROSSINGS / shortest.value, shortest.cause, by_timer=True),
            Limit(1 / (2 * endless.value), endless.cause),
            key=lambda limit: limit.value,
        )
        amplitude = rounded(REFERENCE_HEADROOM * max(loudest_output(kernel, wanted) for kernel in kernels))
        usual = USUAL_PERIODS_PER_KNOT * wanted.order / kernels[0].time_scale
        return Choice(Crossing(amplitude, within(usual, floor, ceiling)), (lower, upper), floor, ceiling)

    def load(self, trigger: Crossing, wanted: Requirements, kernels: list[ESpline]) -> Load:
        periods = len(kernels) * trigger.frequency
        return Load(
            periods / CLOSEST_CROSSINGS,
            2 * periods,
            None,
            max(loudest_output(kernel, wanted) for kernel in kernels),
        )

    def keys(self, trigger: Crossing) -> str:
        return f"reference = {{ amplitude = {trigger.amplitude:g}, frequency = {trigger.frequency:g} }}"

    def for_waveform(self, waveform: Outline) -> tuple[Crossing, Load]:
        trigger = Crossing(
            rounded(WAVEFORM_HEADROOM * waveform.peak), rounded(2 * OVERSAMPLING * waveform.bandwidth)
        )
        return trigger, Load(trigger.frequency / CLOSEST_CROSSINGS, 2 * trigger.frequency, None)

    def waveform_conditions(self, trigger: Crossing, peak: float, bandwidth: float) -> list[str]:
        slowest = 2 * trigger.frequency * (peak < trigger.amplitude)
        return too_slow(slowest, bandwidth, "raise the reference's frequency or its amplitude")

    def broken_conditions(
        self, channels: list[tuple[ESpline, Crossing]], signal: Signal, amplitudes: bounds.Span, alone: bool
    ) -> Iterator[str]:
        needed, amplitude = max(
            (
                (
                    bounds.least_reference_amplitude(kernel, signal, amplitudes[1]) + abs(trigger.offset),
                    trigger.amplitude,
                )
                for kernel, trigger in channels
            ),
            key=lambda pair: pair[0] / pair[1],
        )
        if amplitude <= needed:
            rule = f"it must be above {needed:.4g}, the filter's largest output, and is {amplitude:.4g}"
            yield broken("reference amplitude", rule, f"a strong event may stop the spikes, so {NOT_PROVEN}")
        for kernel, trigger in channels:
            lower, upper = bounds.reference_frequency_range(kernel, signal)
            if not lower < trigger.frequency < upper:
                rule = f"it must be above {lower:.4g} Hz"
                rule += (
                    f" and below {upper:.4g} Hz (half a period to a burst span)" if upper < math.inf else ""
                )
                consequence = f"too few spikes may come, so {NOT_PROVEN}"
                yield broken(
                    "reference frequency",
                    f"{rule}, and is {trigger.frequency:.4g}",
                    consequence if trigger.frequency <= lower else USUALLY_FINE,
                )
                return
