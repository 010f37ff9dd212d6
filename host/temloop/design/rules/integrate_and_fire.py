"""Choose an integrate-and-fire trigger's threshold."""

from collections.abc import Iterator
from dataclasses import replace

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.design.rules.base import (
    MARGIN,
    NOT_PROVEN,
    USUALLY_FINE,
    Choice,
    Limit,
    Load,
    Outline,
    Rules,
    broken,
    carried,
    loudest_output,
    rounded,
    shortest_interval,
    within,
)
from temloop.design.rules.biased import BiasedFiringRules
from temloop.model.kernels import ESpline
from temloop.model.signal import Signal, response
from temloop.model.triggers import IntegrateAndFire

# The preferred interval between spikes, in ticks.
USUAL_TICKS = 50.0
# The least and the preferred interval in T. An integrator's reset lasts at least 0.001 T.
LEAST_INTERVAL, USUAL_INTERVAL = 1e-3, 8e-3
USUAL_SPIKES = 20


class FiringRules(Rules[IntegrateAndFire]):
    chosen = "threshold"
    needs_narrow_range = True

    def choose(self, wanted: Requirements, kernels: list[ESpline]) -> Choice:
        signal, time_scale = wanted.signal, kernels[0].time_scale
        # A burst may hold fewer events than its size, and one alone brings the least charge.
        ranges = [
            bounds.threshold_range(kernel, each, wanted.least_amplitude, wanted.most_amplitude)
            for kernel in kernels
            for each in (signal, replace(signal, burst_size=1))
        ]
        lower, upper = max(each[0] for each in ranges), min(each[1] for each in ranges)
        loudest, shortest = (
            max(loudest_output(kernel, wanted) for kernel in kernels),
            shortest_interval(wanted),
        )
        floor = max(
            Limit(
                lower * wanted.proven,
                f"the largest {'burst' if signal.burst_size > 1 else 'pulse'} must end before it trips",
            ),
            Limit(loudest * shortest.value, f"{shortest.cause}, even for the largest input", by_timer=True),
            Limit(
                loudest * LEAST_INTERVAL * time_scale,
                "the largest input must leave the integrator time to reset",
            ),
            carried(wanted, sum(_area(kernel, wanted) for kernel in kernels)),
            key=lambda limit: limit.value,
        )
        ceiling = Limit(upper, "the weakest event must fire enough spikes before the kernel's first knot")
        threshold = within(_usual_threshold(wanted, kernels), floor, ceiling)
        return Choice(IntegrateAndFire(threshold), (lower, upper), floor, ceiling)

    def load(self, trigger: IntegrateAndFire, wanted: Requirements, kernels: list[ESpline]) -> Load:
        per_unit = sum(_area(kernel, wanted) for kernel in kernels) / trigger.threshold
        spikes = (
            per_unit * wanted.least_amplitude,
            per_unit * wanted.signal.burst_size * wanted.most_amplitude,
        )
        return Load(
            sum(loudest_output(kernel, wanted) for kernel in kernels) / trigger.threshold, 0.0, spikes
        )

    def remark(self, wanted: Requirements, kernels: list[ESpline]) -> str:
        usual = _usual_threshold(wanted, kernels)
        if (
            wanted.signal.burst_size == 1
            or not wanted.proven
            or usual >= self.choose(wanted, kernels).proven[0]
        ):
            return ""
        return (
            f"# A real circuit splits bursts better at {usual:.3g}, with more spikes than stated above.\n"
            "# That breaks the lower bound, which the refined method does without."
        )

    def for_recording(self, wanted: Requirements, kernel: ESpline) -> tuple[IntegrateAndFire, Load]:
        shape, loudest = response(kernel, wanted.signal), loudest_output(kernel, wanted)
        usual = wanted.least_amplitude * shape.magnitude / USUAL_SPIKES
        least = loudest * max(MARGIN * shortest_interval(wanted).value, LEAST_INTERVAL * kernel.time_scale)
        trigger = IntegrateAndFire(rounded(max(usual, least)))
        return trigger, Load(loudest / trigger.threshold, 0.0, None)

    def for_waveform(self, waveform: Outline) -> tuple[IntegrateAndFire, Load]:
        """With no bias it would fall silent wherever the waveform is small."""
        return BiasedFiringRules().for_waveform(waveform)

    def broken_conditions(
        self,
        channels: list[tuple[ESpline, IntegrateAndFire]],
        signal: Signal,
        amplitudes: bounds.Span,
        alone: bool,
    ) -> Iterator[str]:
        ranges = [bounds.threshold_range(kernel, signal, *amplitudes, alone=alone) for kernel, _ in channels]
        misses = [
            (level >= upper, level)
            for (_, trigger), (lower, upper) in zip(channels, ranges, strict=True)
            for level in (trigger.threshold, trigger.lower)
            if not lower < level < upper
        ]
        if not misses:
            return
        too_high, level = max(misses)
        lower, upper = max(each[0] for each in ranges), min(each[1] for each in ranges)
        sizes = f"amplitudes of {amplitudes[0]:.4g} to {amplitudes[1]:.4g}"
        if lower >= upper:
            too_long = "burst span" if signal.burst_size > 1 else "pulse"
            rule = f"none fits {sizes} until the {too_long} is shorter"
        else:
            rule = f"it must be {f'above {lower:.4g} and ' if lower else ''}below {upper:.4g}"
            rule += f" for {sizes}, and is {level:.4g}"
        consequence = f"a weak event may fire too few spikes, so {NOT_PROVEN}" if too_high else USUALLY_FINE
        yield broken("threshold", rule, consequence)


def _area(kernel: ESpline, wanted: Requirements) -> float:
    """The charge that one event of amplitude 1 brings."""
    return response(kernel, wanted.signal).integral()[1]


def _usual_threshold(wanted: Requirements, kernels: list[ESpline]) -> float:
    """What suits a circuit if no bound is in the way: many spikes, but none in a hurry."""
    interval = max(
        USUAL_TICKS * wanted.board.tick,
        USUAL_INTERVAL * kernels[0].time_scale,
        MARGIN * shortest_interval(wanted).value,
    )
    return max(
        wanted.least_amplitude * min(_area(kernel, wanted) for kernel in kernels) / USUAL_SPIKES,
        interval * max(loudest_output(kernel, wanted) for kernel in kernels),
    )
