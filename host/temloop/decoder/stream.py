"""Decode events from a stream."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from temloop.decoder.delay import delay_std
from temloop.decoder.events.conditions import conditions_of
from temloop.decoder.events.run import Run
from temloop.decoder.fri.alone import Alone
from temloop.decoder.fri.assisted import by_moments
from temloop.decoder.fri.exact import ExactReproduction
from temloop.decoder.merging import Merger
from temloop.decoder.overlap_errors import OverlapErrors
from temloop.decoder.statuses import SIGNIFICANT, Doubt, statuses
from temloop.equations.responses import tabulate
from temloop.equations.rows import Estimates
from temloop.model.conditions import Conditions
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import DecodedEvents, Spikes
from temloop.model.signal import DIRACS, Signal, response

if TYPE_CHECKING:
    from temloop.decoder.varied.stream import VariedRun

Method = Literal["ideal", "approx", "refined"]
METHODS: tuple[Method, ...] = get_args(Method)

BATCH = 16_384
# An event is given out within this many reaches.
MOST_LAG = 6
# A tail that known events have shown adds up to 3 times the calibration's own error, and an unseen one 100.
UNSEEN_TAIL = 10.0
NO_SPIKES = Spikes(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))


class EventDecoder:
    """See `Decoder`."""

    def __init__(
        self, machine: Machine, signal: Signal = DIRACS, *, method: Method = "refined", alone: bool = False
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
        if alone and method == "refined":
            raise InputError("only the methods ideal and approx run alone: refined is the fit itself")
        if signal.variation and method != "refined":
            raise InputError("the paper's methods need events of one exact shape, and these have a variation")
        responses = tabulate(machine, signal)
        exact = ExactReproduction(machine, signal) if method == "ideal" else None
        estimator = None if method == "refined" else partial(by_moments, responses, exact)
        self._new_run: Callable[[], Run | Alone | VariedRun] = partial(
            Run, machine, signal, responses, estimator
        )
        if alone:
            self._new_run = partial(Alone, machine, signal, responses, exact)
        elif signal.variation:
            # These import SciPy's filters, which would add a sixth to a small decode.
            from temloop.decoder.varied import stream, templates

            shapes = templates.Templates.of_machine(machine, signal)
            self._new_run = partial(stream.VariedRun, machine, signal, responses, shapes)
        self._run = self._new_run()
        self._validity, self._merger, self._lag = (
            machine.validity,
            Merger(signal.least_spacing * (not signal.variation)),
            MOST_LAG * responses.reach,
        )
        self._until, self._overlaps = -np.inf, OverlapErrors(machine)
        self._delay_std = delay_std(machine, signal, responses)
        self._peaks = np.array([response(channel.kernel, signal).peak for channel in machine.channels])
        # A trigger that follows a level has no offset but a drift, which counts over one response.
        self._offset_times = np.array(
            [responses.core if each.trigger.follows_level else 1.0 for each in machine.channels]
        )
        self._heard = self._restarted = False
        self._earlier_strays, self._earlier = 0, Conditions()
        self._total_size, self._events, self._in_unseen_tails = 0.0, 0, 0

    @property
    def stray_spikes(self) -> int:
        """How often a spike that the machine doesn't predict has led to no event."""
        return self._earlier_strays + self._run.stray_spikes

    @property
    def warnings(self) -> list[str]:
        strays, in_tails = self.stray_spikes, self._in_unseen_tails
        sentences = (
            strays and f"unexpected spikes that were too few for an event were ignored, in {strays} place(s)",
            in_tails
            and f"{in_tails} flagged event(s) began in another's tail, which the calibration hardly saw: "
            "calibrate again, with a quarter of the known events in the tail of the last",
        )
        return [each for each in sentences if each]

    @property
    def conditions(self) -> Conditions:
        """The drift, hum and noise as they now stand, and all the faulty spikes so far."""
        run, earlier = self._run, self._earlier
        if not isinstance(run, Run) or not run.tracker.position.windows:
            return earlier
        with np.errstate(all="ignore"):
            now = conditions_of(
                run.tracker,
                run.noise,
                self._peaks * (self._total_size / self._events if self._events else np.inf),
                self._offset_times,
            )
        return replace(
            now,
            doubled_spikes=earlier.doubled_spikes + now.doubled_spikes,
            missed_spikes=earlier.missed_spikes + now.missed_spikes,
        )

    def feed(self, spikes: Spikes) -> DecodedEvents:
        """The events whose kernels have passed by the batch's last spike or its `until`."""
        found = [self.finish()] if spikes.restarted else []
        self._heard |= len(spikes) > 0
        found += [self._add(batch, last=False) for batch in in_batches(spikes)]
        return found[0] if len(found) == 1 else DecodedEvents.join(found)

    def finish(self) -> DecodedEvents:
        """The events still open when the stream ends."""
        events = self._add(NO_SPIKES, last=True)
        self._earlier_strays, self._earlier = self.stray_spikes, self.conditions
        self._run, self._restarted = self._new_run(), self._heard
        return events

    def _add(self, spikes: Spikes, *, last: bool) -> DecodedEvents:
        # A fit that runs away overflows, and is then judged like any other.
        with np.errstate(all="ignore"):
            self._until = (
                -np.inf if last else max(self._until, spikes.until, spikes.time.max(initial=-np.inf))
            )
            settled = np.inf if last else self._until - self._lag
            return self._described(self._merger.add(self._run.add(spikes, last=last), settled))

    def _described(self, events: Estimates) -> DecodedEvents:
        validity, size, doubts = self._validity, np.abs(events["amplitude"]), events["doubts"]
        outside = (size < validity.least_amplitude) | (size > validity.most_amplitude)
        outside |= events["amplitude"] * validity.sign < 0
        time_variance = events["time_variance"] + (validity.time_std * events["crowding"]) ** 2
        time_variance += (validity.clock_std * events["time"]) ** 2
        amplitude_variance = (
            events["amplitude_variance"] + (validity.relative_amplitude_std * size * events["crowding"]) ** 2
        )
        of_tails = self._overlaps.variances(events)
        unseen = of_tails[1] > (UNSEEN_TAIL * validity.relative_amplitude_std * validity.most_amplitude) ** 2
        self._in_unseen_tails += int((unseen & (doubts != 0) & ~outside).sum())
        of_tails *= events["crowding"] ** 2
        time_variance, amplitude_variance = time_variance + of_tails[0], amplitude_variance + of_tails[1]
        doubts[~(size**2 > SIGNIFICANT**2 * amplitude_variance) & ~outside] |= Doubt.UNRESOLVED
        # These errors are the same for all events, so they neither blur one nor grow in a crowd.
        amplitude_variance += (validity.gain_std * size) ** 2
        time_variance += self._delay_std**2
        sound = size[doubts == 0]
        doubts |= Doubt.UNCALIBRATED * outside | Doubt.RESTARTED * self._restarted
        self._total_size, self._events = self._total_size + float(sound.sum()), self._events + len(sound)
        deviations = (
            np.sqrt(np.nan_to_num(each, nan=np.inf, posinf=np.inf))
            for each in (time_variance, amplitude_variance)
        )
        return DecodedEvents(events["time"].copy(), events["amplitude"].copy(), *deviations, statuses(doubts))  # type: ignore[call-arg]


def in_batches(spikes: Spikes, size: int = BATCH) -> Iterator[Spikes]:
    """At least one."""
    for first in range(0, max(len(spikes), 1), size):
        part = slice(first, first + size)
        batch = Spikes(spikes.time[part], spikes.channel[part], spikes.polarity[part], tick=spikes.tick)
        if first == 0:
            batch = replace(batch, gaps=spikes.gaps, restarted=spikes.restarted)
        yield replace(batch, until=spikes.until) if part.stop >= len(spikes) else batch


def decode_events(
    spikes: Spikes,
    machine: Machine,
    signal: Signal = DIRACS,
    *,
    method: Method = "refined",
    alone: bool = False,
) -> DecodedEvents:
    """The events that made `machine` fire these spikes."""
    decoder = EventDecoder(machine, signal, method=method, alone=alone)
    return DecodedEvents.join([decoder.feed(spikes), decoder.finish()])
