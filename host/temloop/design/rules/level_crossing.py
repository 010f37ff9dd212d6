"""Choose a level-crossing trigger's step."""

from collections.abc import Iterator

import numpy as np

from temloop.design import bounds
from temloop.design.requirements import Requirements
from temloop.design.rules.base import (
    NOT_PROVEN,
    Choice,
    Limit,
    Load,
    Outline,
    Rules,
    broken,
    carried,
    rounded,
    shortest_interval,
    within,
)
from temloop.model.kernels import ESpline
from temloop.model.signal import Signal, response
from temloop.model.triggers import LevelCrossing

USUAL_STEPS = 12
# A reset lasts at least this long, in T.
LEAST_INTERVAL = 4e-3
# Its spikes bunch where the waveform is steep, so their mean rate is this many times the Nyquist rate.
MEAN_OVERSAMPLING = 8.0


class LevelRules(Rules[LevelCrossing]):
    chosen = "step"
    needs_narrow_range = True

    def choose(self, wanted: Requirements, kernels: list[ESpline]) -> Choice:
        signal, shortest = wanted.signal, shortest_interval(wanted)
        steepest = max(_steepest(kernel, wanted) for kernel in kernels)
        upper = min(_most_step(kernel, signal, wanted.least_amplitude) for kernel in kernels)
        floor = max(
            Limit(steepest * shortest.value, f"{shortest.cause}, even for the largest input", by_timer=True),
            Limit(
                steepest * LEAST_INTERVAL * kernels[0].time_scale,
                "the largest input must leave time to reset",
            ),
            carried(wanted, _travel(wanted, kernels)),
            key=lambda limit: limit.value,
        )
        ceiling = Limit(upper, "the weakest event must fire enough spikes before the kernel's first knot")
        usual = (
            wanted.least_amplitude * min(response(kernel, signal).peak for kernel in kernels) / USUAL_STEPS
        )
        return Choice(LevelCrossing(within(usual, floor, ceiling)), (0.0, upper), floor, ceiling)

    def load(self, trigger: LevelCrossing, wanted: Requirements, kernels: list[ESpline]) -> Load:
        per_unit = _travel(wanted, kernels) / trigger.step
        spikes = (
            per_unit * wanted.least_amplitude,
            per_unit * wanted.signal.burst_size * wanted.most_amplitude,
        )
        return Load(sum(_steepest(kernel, wanted) for kernel in kernels) / trigger.step, 0.0, spikes)

    def broken_conditions(
        self,
        channels: list[tuple[ESpline, LevelCrossing]],
        signal: Signal,
        amplitudes: bounds.Span,
        alone: bool,
    ) -> Iterator[str]:
        for kernel, trigger in channels:
            if trigger.silent_range >= (most := _most_step(kernel, signal, amplitudes[0])):
                rule = f"it must be below {most:.4g} for the weakest event, and is {trigger.silent_range:.4g}"
                yield broken("step", rule, f"a weak event may fire too few spikes, so {NOT_PROVEN}")
                return

    def for_waveform(self, waveform: Outline) -> tuple[LevelCrossing, Load]:
        step = rounded(waveform.mean_slope / (2 * MEAN_OVERSAMPLING * waveform.bandwidth))
        return LevelCrossing(step), Load(waveform.most_slope / step, waveform.mean_slope / step, None)


def _travel(wanted: Requirements, kernels: list[ESpline]) -> float:
    return sum(response(kernel, wanted.signal).derivative().magnitude for kernel in kernels)


def _steepest(kernel: ESpline, wanted: Requirements) -> float:
    return (
        wanted.signal.burst_size * wanted.most_amplitude * response(kernel, wanted.signal).derivative().peak
    )


def _most_step(kernel: ESpline, signal: Signal, least_amplitude: float) -> float:
    """Between a burst's end and its first knot, an event must rise a step for each exponent, and two more."""
    start, end = bounds.pulse_ends(signal)
    lags = np.linspace(end, start + kernel.time_scale - bounds.burst_span(signal), bounds.GRID_POINTS)[:-1]
    return least_amplitude * float(np.ptp(response(kernel, signal)(lags))) / (kernel.order + 2)
