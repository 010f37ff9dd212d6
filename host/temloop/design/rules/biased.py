"""Choose the two triggers that a bias keeps firing: Lazar's integrate-and-fire, and sigma-delta.

Either fires within level / (bias − peak) of its last spike, and no sooner than level / (bias + peak).
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TypeVar

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.design.rules.base import (
    NOT_PROVEN,
    OVERSAMPLING,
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
from temloop.model.triggers import IntegrateAndFire, SigmaDelta

Biased = TypeVar("Biased", IntegrateAndFire, SigmaDelta)

USUAL_IDLE_SPIKES_PER_T = 12.0


class _BiasedRules(Rules[Biased]):
    chosen, unit = "idle rate", " /s"

    @abstractmethod
    def build(self, level: float, bias: float) -> Biased: ...

    def choose(self, wanted: Requirements, kernels: list[ESpline]) -> Choice:
        bias = rounded(WAVEFORM_HEADROOM * max(loudest_output(kernel, wanted) for kernel in kernels))
        share, shortest = 1 / WAVEFORM_HEADROOM, shortest_interval(wanted, endless=True)
        floor = Limit(
            _least_rate(kernels[0], wanted.signal) / (1 - share),
            "enough spikes must come before the kernel's first knot",
        )
        ceiling = Limit(1 / shortest.value / (1 + share), shortest.cause, by_timer=True)
        rate = within(USUAL_IDLE_SPIKES_PER_T / kernels[0].time_scale, floor, ceiling)
        return Choice(self.build(bias / rate, bias), (floor.value, math.inf), floor, ceiling)

    def load(self, trigger: Biased, wanted: Requirements, kernels: list[ESpline]) -> Load:
        idle = len(kernels) * trigger.bias / trigger.level
        return Load(idle * (1 + 1 / WAVEFORM_HEADROOM), idle, None)

    def broken_conditions(
        self, channels: list[tuple[ESpline, Biased]], signal: Signal, amplitudes: bounds.Span, alone: bool
    ) -> Iterator[str]:
        for kernel, trigger in channels:
            peak, needed = (
                bounds.least_reference_amplitude(kernel, signal, amplitudes[1]),
                _least_rate(kernel, signal),
            )
            if trigger.bias <= (least := peak + needed * trigger.level):
                rule = f"it must be above {least:.4g} for this threshold, and is {trigger.bias:.4g}"
                yield broken("bias", rule, f"a strong event may slow the spikes too much, so {NOT_PROVEN}")
                return

    def for_waveform(self, waveform: Outline) -> tuple[Biased, Load]:
        bias = rounded(WAVEFORM_HEADROOM * waveform.peak)
        trigger = self.build((bias - waveform.peak) / (2 * OVERSAMPLING * waveform.bandwidth), bias)
        return trigger, Load((bias + waveform.peak) / trigger.level, bias / trigger.level, None)

    def waveform_conditions(self, trigger: Biased, peak: float, bandwidth: float) -> list[str]:
        return too_slow(
            (trigger.bias - peak) / trigger.level, bandwidth, "raise the bias or lower the threshold"
        )


class BiasedFiringRules(_BiasedRules[IntegrateAndFire]):
    def build(self, level: float, bias: float) -> IntegrateAndFire:
        return IntegrateAndFire(rounded(level), bias=bias)


class SigmaDeltaRules(_BiasedRules[SigmaDelta]):
    def build(self, level: float, bias: float) -> SigmaDelta:
        return SigmaDelta(rounded(level / 2), bias)


def _least_rate(kernel: ESpline, signal: Signal) -> float:
    """One whole interval for each exponent must lie between a burst's end and its first knot."""
    return (kernel.order + 1) / (kernel.time_scale - bounds.event_length(signal) - bounds.burst_span(signal))
