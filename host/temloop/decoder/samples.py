"""Sample rates, and the input that decoded events add up to."""

import math

import numpy as np

from temloop.model.checks import require_types
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents, DecodedWaveform, Events, Floats
from temloop.model.signal import Signal

MOST_AT_ONCE = 20_000_000
RATES = 1e-9, 1e15
ROUND_RATES = 1, 1.25, 1.6, 2, 2.5, 3.2, 4, 4.8, 6.4, 8, 10
# A player's filter needs some room between the bandwidth and half the rate.
LEAST_OVERSAMPLING = 1.1
# Samples begin at time 0, unless the first event is this many samples later.
MOST_LEAD = 1_000_000


def check_rate(rate: float) -> float:
    if not RATES[0] <= rate <= RATES[1]:
        raise InputError(f"the rate must be from {RATES[0]:g} to {RATES[1]:g} Hz, not {rate:g}")
    return rate


def usual_rate(bandwidth: float) -> float:
    least = 2 * LEAST_OVERSAMPLING * bandwidth
    decade = math.floor(math.log10(least))
    return next(rate for step in ROUND_RATES if (rate := float(f"{step}e{decade}")) >= least)


class Rebuilder:
    """Turns a stream of events into samples. A Dirac becomes one sample of the same area."""

    def __init__(self, signal: Signal, rate: float) -> None:
        self._rate, self._steps = check_rate(rate), signal.kind == "steps"
        self._outline = signal.pulse.outline() if signal.pulse else None
        self._reach = (self._outline.start, self._outline.end) if self._outline else (-0.5 / rate, 0.5 / rate)
        self._next: int | None = None
        self._ahead: Floats = np.zeros((2, 0))  # the values and variances from the next sample on
        self._level: Floats = np.zeros((2, 1))  # those that the steps so far have left

    def add(self, events: DecodedEvents, *, until: float | None = None) -> DecodedWaveform:
        """The samples that no later event can change. `until` ends the stream, no sooner than its events."""
        rate, finite = self._rate, np.flatnonzero(np.isfinite(events.time))
        firsts, lasts = (np.ceil((events.time[finite] + lag) * rate) for lag in self._reach)
        if self._outline is None:
            firsts = np.ceil(events.time[finite] * rate) if self._steps else firsts
            lasts = firsts + 1
        if self._next is None:
            if not len(finite) and until is None:
                return DecodedWaveform.join([])
            first = firsts[0] if len(finite) else 0
            self._next = 0 if 0 <= first < MOST_LEAD else int(first)
        end = max(lasts.max(initial=0) + 1, (until or 0) * rate + 1 if until and math.isfinite(until) else 0)
        if (size := max(math.floor(end) - self._next, self._ahead.shape[1])) > MOST_AT_ONCE:
            raise InputError(
                f"at {rate:g} Hz there would be over {MOST_AT_ONCE:,} samples at once: lower the rate"
            )
        ahead = np.pad(self._ahead, ((0, 0), (0, size - self._ahead.shape[1])))
        for index, first, last in zip(finite, firsts, lasts, strict=True):
            places = np.arange(max(int(first), self._next), int(last))
            ahead[:, places - self._next] += self._of_event(
                events, int(index), places / rate - events.time[index]
            )
        done = (
            size
            if until is not None
            else max(int(firsts.max(initial=-math.inf).clip(self._next)) - self._next, 0)
        )
        given, self._ahead = ahead[:, :done], ahead[:, done:]
        if self._steps and done:
            given = self._level + np.cumsum(given, axis=1)
            self._level = given[:, -1:]
        time, self._next = (self._next + np.arange(done)) / rate, self._next + done
        return DecodedWaveform(time, given[0], np.sqrt(given[1]))

    def _of_event(self, events: DecodedEvents, index: int, lags: Floats) -> Floats:
        """A flagged event may be wrong by its whole size."""
        size, shape, slope = (
            events.amplitude[index],
            np.full(len(lags), 1.0 if self._steps else self._rate),
            0 * lags,
        )
        if self._outline:
            shape, slope = self._outline(lags), self._outline.derivative()(lags)
        doubt = min(events.amplitude_std[index], abs(size)) if events.status[index] == "ok" else abs(size)
        blur = min(events.time_std[index], self._reach[1] - self._reach[0])
        return np.array([size * shape, (doubt * shape) ** 2 + (size * blur * slope) ** 2])


def rebuild(events: Events, signal: Signal, rate: float, *, until: float = 0.0) -> DecodedWaveform:
    """The input that these events add up to, at multiples of 1/`rate`, up to `until` or their end."""
    require_types(events=(events, Events), signal=(signal, Signal))
    if signal.bandwidth:
        raise InputError("a bandlimited signal has no events to rebuild it from: `decode` gives its samples")
    if not isinstance(events, DecodedEvents):
        exact = np.zeros(len(events))
        events = DecodedEvents(events.time, events.amplitude, exact, exact, np.full(len(events), "ok"))
    return Rebuilder(signal, rate).add(events, until=until)
