"""Name the sufficient conditions for exact recovery that a machine and a signal break."""

import math
from collections.abc import Iterator

from temloop.decoder.fri.exact import ExactReproduction
from temloop.design import bounds
from temloop.design.rules import RULES
from temloop.design.rules.base import USUALLY_FINE, broken
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import Machine
from temloop.model.signal import Signal

# A value typed as the bound itself may miss it by rounding.
ROUNDING = 1 + 1e-9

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
        return [broken("kernel", "the kernel must be an E-spline or a B-spline", NO_IDEAL)]
    found = [*_spacing(kernels, signal, least_spacing), *_frequencies(kernels)]
    if obstacle := _shape(kernels, signal):
        # The other bounds are derived from the shape, and mean nothing without it.
        return [*found, obstacle]
    found += _moments(machine, signal)
    for name, rules in RULES.items():
        own = [
            (kernel, each.trigger)
            for kernel, each in zip(kernels, machine.channels, strict=True)
            if each.trigger.title == name
        ]
        if own:
            amplitudes = least_amplitude, most_amplitude
            found += rules.broken_conditions(own, signal, amplitudes, math.isinf(least_spacing))
    return found


def _spacing(kernels: list[ESpline], signal: Signal, spacing: float) -> Iterator[str]:
    needed = max(kernel.support for kernel in kernels) + bounds.event_length(signal)
    if spacing * ROUNDING < needed:
        things = "bursts" if signal.burst_size > 1 else "events"
        length = "the kernel's support" + (" plus a pulse" if signal.pulse else "")
        rule = f"{things} must be at least {needed:.4g} s apart ({length}), and come within {spacing:.4g} s"
        yield broken("spacing", rule, USUALLY_FINE)


def _frequencies(kernels: list[ESpline]) -> Iterator[str]:
    for kernel in kernels:
        most, highest = math.pi / (2 * kernel.time_scale), max(map(abs, kernel.frequencies), default=0.0)
        if highest > most * ROUNDING:
            rule = f"they must be at most π/(2T) = {most:.4g} rad/s, and reach {highest:.4g}"
            yield broken("kernel's frequencies", rule, USUALLY_FINE)
            return


def _shape(kernels: list[ESpline], signal: Signal) -> str | None:
    knot, length = min(kernel.time_scale for kernel in kernels), bounds.event_length(signal)
    if length >= knot:
        return broken("pulse width", f"a pulse must last under T = {knot:.4g} s, not {length:.4g}", NO_IDEAL)
    if bounds.burst_span(signal) >= knot - length:
        room = "T less a pulse" if signal.pulse else "T"
        rule = f"it must be below {knot - length:.4g} s ({room}), not {signal.burst_span:.4g}"
        return broken("burst span", rule, USUALLY_FINE)
    if not all(bounds.keeps_its_sign(kernel, signal) for kernel in kernels):
        rule = "an event's response must stay positive up to the kernel's first knot"
        return broken("response's sign", rule, USUALLY_FINE)
    return None


def _moments(machine: Machine, signal: Signal) -> Iterator[str]:
    try:
        ExactReproduction(machine, signal)
    except InputError:
        size = signal.burst_size
        rule = f"the kernels must have at least {2 * size} exponents in even steps, two for each event"
        if size > 1:
            rule += f" of a burst ({size} channels of order 2, or one of order {2 * size})"
        yield broken("number of exponents", rule, NO_IDEAL)
