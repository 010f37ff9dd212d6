"""The decoder that files and live streams share."""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from temloop.decoder.estimates import by_moments
from temloop.decoder.exact import ExactReproduction
from temloop.decoder.run import Run
from temloop.equations.rows import OK, OUT_OF_RANGE, RESTARTED, STATUSES, Estimates, build_model
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import DecodedEvents, Spikes
from temloop.model.signal import DIRACS, Signal

Method = Literal["ideal", "approx", "refined"]
METHODS: tuple[Method, ...] = get_args(Method)

BATCH = 16_384
NO_SPIKES = Spikes(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))


class Decoder:
    """Decodes a stream batch by batch, in flat memory. How it is batched doesn't change the events.

    Fails with InputError if the method can't serve the machine, or on spikes that are out of order or
    on a channel that the machine lacks.
    """

    def __init__(self, machine: Machine, signal: Signal = DIRACS, *, method: Method = "refined") -> None:
        if method not in METHODS:
            raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
        model = build_model(machine, signal)
        exact = ExactReproduction(machine, signal) if method == "ideal" else None
        estimator = None if method == "refined" else partial(by_moments, model, exact=exact)
        self._new_run = partial(Run, machine, model, signal.burst_size, estimator)
        self._run = self._new_run()
        self._validity = machine.validity
        self._heard = self._restarted = False
        self._earlier_strays = 0

    @property
    def stray_spikes(self) -> int:
        """How often a spike that the machine doesn't predict has led to no event."""
        return self._earlier_strays + self._run.stray_spikes

    def feed(self, spikes: Spikes) -> DecodedEvents:
        """The events whose kernels have passed by the batch's last spike or its `until`."""
        found = [self.finish()] if spikes.restarted else []
        self._heard |= len(spikes) > 0
        for first in range(0, max(len(spikes), 1), BATCH):
            part = slice(first, first + BATCH)
            batch = Spikes(spikes.time[part], spikes.channel[part], spikes.polarity[part], tick=spikes.tick)
            if first == 0:
                batch = replace(batch, gaps=spikes.gaps)
            if part.stop >= len(spikes):
                batch = replace(batch, until=spikes.until)
            found.append(self._add(batch, last=False))
        return found[0] if len(found) == 1 else DecodedEvents.join(found)

    def finish(self) -> DecodedEvents:
        """The events still open when the stream ends."""
        events = self._add(NO_SPIKES, last=True)
        self._earlier_strays = self.stray_spikes
        self._run, self._restarted = self._new_run(), self._heard
        return events

    def _add(self, spikes: Spikes, *, last: bool) -> DecodedEvents:
        # A fit that runs away overflows, and is then judged like any other.
        with np.errstate(all="ignore"):
            return self._described(self._run.add(spikes, last=last))

    def _described(self, events: Estimates) -> DecodedEvents:
        validity, size, status = self._validity, np.abs(events["amplitude"]), events["status"]
        outside = (size < validity.least_amplitude) | (size > validity.most_amplitude)
        outside |= events["amplitude"] * validity.sign < 0
        status[(status == OK) & outside] = OUT_OF_RANGE
        status[(status == OK) & self._restarted] = RESTARTED
        time_variance = events["time_variance"] + (validity.time_std * events["crowding"]) ** 2
        time_variance += (validity.clock_std * events["time"]) ** 2
        amplitude_variance = (
            events["amplitude_variance"] + (validity.relative_amplitude_std * size * events["crowding"]) ** 2
        )
        deviations = (
            np.sqrt(np.nan_to_num(each, nan=np.inf, posinf=np.inf))
            for each in (time_variance, amplitude_variance)
        )
        return DecodedEvents(
            events["time"].copy(), events["amplitude"].copy(), *deviations, np.take(STATUSES, status)
        )  # type: ignore[call-arg]


def decode(
    spikes: Spikes, machine: Machine, signal: Signal = DIRACS, *, method: Method = "refined"
) -> DecodedEvents:
    """The events that made `machine` fire these spikes."""
    decoder = Decoder(machine, signal, method=method)
    return DecodedEvents.join([decoder.feed(spikes), decoder.finish()])
