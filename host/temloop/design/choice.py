"""Choose a machine that meets the sufficient conditions, and that resistors and capacitors can build."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from temloop.decoder.bound import cramer_rao
from temloop.design import bounds
from temloop.design.candidate import (
    Candidate,
    candidate,
    fits_before_knot,
)
from temloop.design.requirements import Requirements
from temloop.design.rules import RULES
from temloop.design.rules.base import Load
from temloop.link.budget import baud_needed
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import Events

# Every T that can be chosen: two digits, from 1 ps to 1e9 s.
TIME_SCALES = [float(f"{digits}e{power}") for power in range(-13, 8) for digits in range(10, 100)]
# A real filter's delays spread its response over this many more T than the support.
REAL_TAIL = 1.5
# A pulse that is narrower than this against T needs so much gain that offsets grow large.
T_IN_PULSES = 50.0
USUAL_TICKS_PER_T = 2000.0
# On a bench, the weakest event's area over T should be this many volts: some fifty times the usual hum.
CLEAR_VOLTS = 1e-3
# More ticks add nothing that noise doesn't hide, and a slower filter lets the hum in.
AMPLE_TICKS_PER_T = 32_000.0
# In seconds: the T that the catalogue's logic needs, and the one that its largest capacitors give.
SHORTEST_BUILT, LONGEST_BUILT = 28e-6, 2.0
# The spikes need time after a pulse or a burst.
LEAST_T_IN_PULSES, LEAST_T_IN_BURSTS = 3.0, 1.6
OTHER_TIME_SCALES = (1, 3, 1 / 3, 10, 1 / 10, 100)


@dataclass(frozen=True, kw_only=True)
class Design:
    """A machine for the requirements. Rates are over all channels, with the largest events at their closest.

    proven: the range of the threshold, or of the reference's frequency, that the sufficient conditions allow.
    allowed: the part of it that the timer and the circuit allow too.
    time_std, relative_amplitude_std: what the timer's tick alone costs the weakest burst.
    """

    wanted: Requirements
    machine: Machine
    proven: bounds.Span
    allowed: bounds.Span
    load: Load
    time_std: float
    relative_amplitude_std: float

    @property
    def least_reference(self) -> float | None:
        """The amplitude that a reference must exceed, if the trigger has one."""
        return self.load.least_reference

    @property
    def spikes_per_burst(self) -> bounds.Span | None:
        return self.load.spikes_per_burst

    @property
    def peak_rate(self) -> float:
        return self.load.peak_rate

    def spike_rate(self, spacing: float | None = None) -> float:
        """Spikes a second, with bursts this far apart; by default at the least spacing."""
        most = self.spikes_per_burst[1] if self.spikes_per_burst else 0.0
        return self.load.idle_rate + most / (spacing or self.wanted.least_spacing)

    def baud(self, spacing: float | None = None) -> float:
        """The link must keep up with the mean rate, and drain a burst before it overfills the queue."""
        most = self.spikes_per_burst[1] if self.spikes_per_burst else 1.0
        draining = self.peak_rate * (1 - self.wanted.board.queue_depth / most)
        return baud_needed(max(self.spike_rate(spacing), draining))


def choose_design(wanted: Requirements) -> Design:
    """Fails with an InputError that says why no design exists, and what would allow one."""
    return next(_nearest(wanted, _longest_useful(wanted), (1,)))


def designs_for_a_bench(wanted: Requirements) -> Iterator[Design]:
    """The one that best suits hum, offsets and parts first, then others whose T is ever further from it."""
    signal, longest = wanted.signal, _longest_useful(wanted)
    if signal.kind != "steps":
        longest = min(longest, wanted.least_amplitude * signal.area / CLEAR_VOLTS)
    if not signal.pulse:
        longest = min(longest, AMPLE_TICKS_PER_T * wanted.board.tick)
    clear = LEAST_T_IN_PULSES * bounds.event_length(signal) + LEAST_T_IN_BURSTS * bounds.burst_span(signal)
    longest = min(max(longest, SHORTEST_BUILT, clear), LONGEST_BUILT)
    wanted = replace(wanted, on_a_bench=True)
    if signal.burst_size == 1:
        with suppress(InputError):
            yield from _nearest(wanted, longest, OTHER_TIME_SCALES)
            return
    # A real circuit splits a burst better with spikes from its start.
    yield from _nearest(replace(wanted, proven=False), longest, OTHER_TIME_SCALES)


def _nearest(wanted: Requirements, preferred: float, factors: Iterable[float]) -> Iterator[Design]:
    """For each multiple of the preferred T, the nearest design. None comes twice."""
    room = wanted.least_spacing - bounds.event_length(wanted.signal)
    longest = bisect_right(TIME_SCALES, room / wanted.order) - 1
    shortest = bisect_left(TIME_SCALES, True, key=lambda time_scale: _feasible(wanted, time_scale))
    if shortest > longest:
        raise InputError(_why_not(wanted, shortest, longest))
    roomy = room / (wanted.order + REAL_TAIL)
    preferred = max(min(roomy, preferred), TIME_SCALES[shortest])
    places = (bisect_right(TIME_SCALES, min(preferred * factor, roomy)) - 1 for factor in factors)
    for place in dict.fromkeys(max(place, shortest) for place in places):
        # Decay rates are rounded, so a time scale just above a feasible one can miss by a hair.
        nearest_first = (TIME_SCALES[index] for index in range(place, shortest - 1, -1))
        yield _described(
            wanted, candidate(wanted, next(each for each in nearest_first if _feasible(wanted, each)))
        )


def _feasible(wanted: Requirements, time_scale: float) -> bool:
    return fits_before_knot(wanted, time_scale) and candidate(wanted, time_scale).shortfall <= 1


def _longest_useful(wanted: Requirements) -> float:
    span, length = bounds.burst_span(wanted.signal), bounds.event_length(wanted.signal)
    if span:
        # A burst is the harder to split the longer T is, so T is as short as the conditions allow.
        return span
    return max(T_IN_PULSES * length, USUAL_TICKS_PER_T * wanted.board.tick) if length else math.inf


def _why_not(wanted: Requirements, shortest: int, longest: int) -> str:
    signal, length = wanted.signal, bounds.event_length(wanted.signal)
    rules, remedies = RULES[wanted.trigger], []
    if wanted.most_amplitude > wanted.least_amplitude and rules.needs_narrow_range:
        remedies.append("narrow the amplitude range")
    if wanted.channels < signal.burst_size:
        remedies.append("allow more channels")
    if shortest == len(TIME_SCALES):
        last = candidate(wanted, TIME_SCALES[-1])
        clash = f"{last.floor.cause}, and {last.ceiling.cause}. "
        clash += f"These miss each other by a factor of {last.shortfall:.3g}"
        if wanted.on_a_bench:
            return f"no design exists: {clash}"
        return f"no design exists at any spacing: {clash}. Try the crossing encoder" + "".join(
            f", or {remedy}" for remedy in remedies
        )
    limit = f"a kernel of order {wanted.order} must end before the next event"
    time_scale = TIME_SCALES[longest] if longest >= 0 else 0.0
    if fits_before_knot(wanted, time_scale):
        best = candidate(wanted, time_scale)
        if best.floor.by_timer or best.ceiling.by_timer:
            remedies.append("use a faster timer")
        name, unit = rules.chosen, rules.unit
        cause = (
            f"The {name} must be above {best.floor.value:.3g}{unit} ({best.floor.cause}) and below "
            f"{best.ceiling.value:.3g}{unit} ({best.ceiling.cause}), with room for the parts' tolerance"
        )
    else:
        whole = "burst" if signal.burst_size > 1 else "pulse"
        whole_length = length + bounds.burst_span(signal)
        cause = f"A whole {whole}, {whole_length:.3g} s from end to end, must fit well within T"
    if signal.burst_size > 1 or signal.pulse:
        remedies.append(f"shorten the {'bursts' if signal.burst_size > 1 else 'pulses'}")
    needed = wanted.order * TIME_SCALES[shortest] + length
    advice = f". A spacing of {_rounded_up(needed):g} s would do" + "".join(
        f", or {remedy}" for remedy in remedies
    )
    # For a real board, advice is given only once it has been tried.
    return f"no design exists: {limit}, so T is at most {time_scale:.3g} s. {cause}" + advice * (
        not wanted.on_a_bench
    )


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / step + 1e-6) + 1) * step


def _described(wanted: Requirements, chosen: Candidate) -> Design:
    machine, signal = chosen.machine, wanted.signal
    kernels = bounds.splines(machine)
    # After a lead-in, so that a crossing machine's phase is known.
    times = 10 * kernels[0].support + np.linspace(0, bounds.burst_span(signal), signal.burst_size)
    weakest = Events(times, np.full(signal.burst_size, wanted.least_amplitude))
    time_std, amplitude_std = cramer_rao(machine, signal, weakest, tick=wanted.board.tick)
    return Design(
        wanted=wanted,
        machine=machine,
        proven=chosen.proven,
        allowed=(chosen.floor.value, chosen.ceiling.value),
        load=RULES[wanted.trigger].load(machine.channels[0].trigger, wanted, kernels),
        time_std=float(time_std.max()),
        relative_amplitude_std=float(amplitude_std.max()) / wanted.least_amplitude,
    )
