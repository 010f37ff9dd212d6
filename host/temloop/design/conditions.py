"""Name the sufficient conditions for exact recovery that a machine and a signal break."""

import math
from collections.abc import Iterator

from temloop.decoder.exact import ExactReproduction
from temloop.design import bounds
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import Crossing, IntegrateAndFire, Machine
from temloop.model.signal import Signal

# A value typed as the bound itself may miss it by rounding.
ROUNDING = 1 + 1e-9

NOT_PROVEN = "exact recovery is not guaranteed"
USUALLY_FINE = "the refined method usually does without it"
NO_IDEAL = "the approx and refined methods don't need it"


def broken_conditions(
    machine: Machine, signal: Signal, *, least_amplitude: float, most_amplitude: float, least_spacing: float
) -> list[str]:
    """One sentence for each of the paper's sufficient conditions that is broken, with the allowed range.

    `least_spacing` is from the last event of a burst to the first of the next, and inf for a lone burst.
    Bursts count as full and of one sign, and triggers as free of leak and dead time.
    """
    kernels = bounds.splines(machine)
    if len(kernels) < len(machine.channels):
        return [_sentence("kernel", "the kernel must be an E-spline or a B-spline", NO_IDEAL)]
    broken = [*_spacing(kernels, signal, least_spacing), *_frequencies(kernels)]
    if obstacle := _shape(kernels, signal):
        # The other bounds are derived from the shape, and mean nothing without it.
        return [*broken, obstacle]
    broken += _moments(machine, signal)
    triggers = [channel.trigger for channel in machine.channels]
    pairs = list(zip(kernels, triggers, strict=True))
    if firing := [(kernel, trigger) for kernel, trigger in pairs if isinstance(trigger, IntegrateAndFire)]:
        broken += _thresholds(firing, signal, (least_amplitude, most_amplitude), math.isinf(least_spacing))
    if crossing := [(kernel, trigger) for kernel, trigger in pairs if isinstance(trigger, Crossing)]:
        broken += _references(crossing, signal, most_amplitude)
    return broken


def _sentence(name: str, rule: str, consequence: str) -> str:
    return f"the sufficient condition on the {name} is broken: {rule}; {consequence}"


def _spacing(kernels: list[ESpline], signal: Signal, spacing: float) -> Iterator[str]:
    needed = max(kernel.support for kernel in kernels) + bounds.event_length(signal)
    if spacing * ROUNDING < needed:
        things = "bursts" if signal.burst_size > 1 else "events"
        length = "the kernel's support" + (" plus a pulse" if signal.pulse else "")
        rule = f"{things} must be at least {needed:.4g} s apart ({length}), and come within {spacing:.4g} s"
        yield _sentence("spacing", rule, USUALLY_FINE)


def _frequencies(kernels: list[ESpline]) -> Iterator[str]:
    for kernel in kernels:
        most, highest = math.pi / (2 * kernel.time_scale), max(map(abs, kernel.frequencies), default=0.0)
        if highest > most * ROUNDING:
            rule = f"they must be at most π/(2T) = {most:.4g} rad/s, and reach {highest:.4g}"
            yield _sentence("kernel's frequencies", rule, USUALLY_FINE)
            return


def _shape(kernels: list[ESpline], signal: Signal) -> str | None:
    knot, length = min(kernel.time_scale for kernel in kernels), bounds.event_length(signal)
    if length >= knot:
        return _sentence(
            "pulse width", f"a pulse must last under T = {knot:.4g} s, not {length:.4g}", NO_IDEAL
        )
    if bounds.burst_span(signal) >= knot - length:
        room = "T less a pulse" if signal.pulse else "T"
        rule = f"it must be below {knot - length:.4g} s ({room}), not {signal.burst_span:.4g}"
        return _sentence("burst span", rule, USUALLY_FINE)
    if not all(bounds.keeps_its_sign(kernel, signal) for kernel in kernels):
        rule = "an event's response must stay positive up to the kernel's first knot"
        return _sentence("response's sign", rule, USUALLY_FINE)
    return None


def _moments(machine: Machine, signal: Signal) -> Iterator[str]:
    try:
        ExactReproduction(machine, signal)
    except InputError:
        size = signal.burst_size
        rule = f"the kernels must have at least {2 * size} exponents in even steps, two for each event"
        if size > 1:
            rule += f" of a burst ({size} channels of order 2, or one of order {2 * size})"
        yield _sentence("number of exponents", rule, NO_IDEAL)


def _thresholds(
    channels: list[tuple[ESpline, IntegrateAndFire]], signal: Signal, amplitudes: bounds.Span, alone: bool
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
    rule = f"it must be {f'above {lower:.4g} and ' if lower else ''}below {upper:.4g}"
    rule += f" for amplitudes of {amplitudes[0]:.4g} to {amplitudes[1]:.4g}, and is {level:.4g}"
    if lower >= upper:
        rule += f" (none fits until the {'burst span' if signal.burst_size > 1 else 'pulse'} is shorter)"
    consequence = f"a weak event may fire too few spikes, so {NOT_PROVEN}" if too_high else USUALLY_FINE
    yield _sentence("threshold", rule, consequence)


def _references(channels: list[tuple[ESpline, Crossing]], signal: Signal, most: float) -> Iterator[str]:
    needed, amplitude = max(
        (
            (bounds.least_reference_amplitude(kernel, signal, most) + abs(trigger.offset), trigger.amplitude)
            for kernel, trigger in channels
        ),
        key=lambda pair: pair[0] / pair[1],
    )
    if amplitude <= needed:
        rule = f"it must be above {needed:.4g}, the filter's largest output, and is {amplitude:.4g}"
        yield _sentence("reference amplitude", rule, f"a strong event may stop the spikes, so {NOT_PROVEN}")
    for kernel, trigger in channels:
        lower, upper = bounds.reference_frequency_range(kernel, signal)
        if not lower < trigger.frequency < upper:
            rule = f"it must be above {lower:.4g} Hz"
            rule += f" and below {upper:.4g} Hz (half a period to a burst span)" if upper < math.inf else ""
            consequence = f"too few spikes may come, so {NOT_PROVEN}"
            yield _sentence(
                "reference frequency",
                f"{rule}, and is {trigger.frequency:.4g}",
                consequence if trigger.frequency <= lower else USUALLY_FINE,
            )
            return
