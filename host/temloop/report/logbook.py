"""What a report keeps of a capture while it is decoded: its start in full, and the rest thinned."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from temloop.decoder import Decoded, Decoder
from temloop.decoder.stream import BATCH, in_batches
from temloop.model.conditions import Conditions
from temloop.model.records import DecodedEvents, DecodedWaveform, Spikes

EARLY_SPIKES, EARLY_SAMPLES = 3000, 6000
# The conditions are noted after each batch, which is this share of the spikes so far, or this many.
BATCH_SHARE, LEAST_BATCH = 0.02, 64
MOST_KEPT = 200_000
LATER_SAMPLES = 64


@dataclass(frozen=True)
class Entry:
    time: float
    spikes: int
    conditions: Conditions


class Logbook:
    """After a reset of the board, its times carry on from the last one before."""

    def __init__(self) -> None:
        self.spikes = 0
        self.entries: list[Entry] = []
        self.gaps: list[tuple[float, float]] = []
        self.early_spikes = Spikes.join([])
        self.early_events = DecodedEvents.join([])
        self.early_samples = DecodedWaveform.join([])
        self._events: list[DecodedEvents] = []
        self._samples: list[DecodedWaveform] = []
        self._origin = self._latest = 0.0
        self._first_clock, self._seen, self._stride = True, 0, 1

    @property
    def events(self) -> DecodedEvents:
        """All, or past MOST_KEPT an even share of them."""
        return DecodedEvents.join(self._events)

    @property
    def samples(self) -> DecodedWaveform:
        """The early ones, and then the extremes of each batch."""
        return DecodedWaveform.join(self._samples)

    def batches(self, spikes: Spikes) -> Iterator[Spikes]:
        """Small enough to show how the conditions change. A reset has an empty one of its own."""
        if spikes.restarted:
            yield replace(Spikes.join([]), restarted=True)
        size = int(np.clip(BATCH_SHARE * self.spikes, max(LEAST_BATCH, BATCH_SHARE * len(spikes)), BATCH))
        yield from in_batches(replace(spikes, restarted=False), size)

    def note(self, batch: Spikes | None, found: Decoded, decoder: Decoder) -> None:
        """`batch` is None at the end."""
        if isinstance(found, DecodedEvents):
            self._note_events(found)
        elif len(found):
            self._note_samples(found)
        if batch is None:
            self.entries[-1:] = [replace(entry, conditions=decoder.conditions) for entry in self.entries[-1:]]
            return
        if batch.restarted and self.spikes:
            self._origin, self._first_clock = self._latest, False
        if self._first_clock and len(self.early_spikes) < EARLY_SPIKES:
            self.early_spikes = Spikes.join([self.early_spikes, next(in_batches(batch, EARLY_SPIKES))])
        self.gaps += [(start, end) for start, end in batch.gaps + self._origin][: MOST_KEPT - len(self.gaps)]
        if len(batch):
            if not self.entries:
                self.entries.append(Entry(batch.time[0], 0, Conditions()))
            self.spikes, self._latest = self.spikes + len(batch), self._origin + batch.time[-1]
            self.entries.append(Entry(self._latest, self.spikes, decoder.conditions))

    def _note_events(self, found: DecodedEvents) -> None:
        if self._first_clock and len(self.early_events) < EARLY_SPIKES:
            self.early_events = DecodedEvents.join([self.early_events, found])
        kept = slice(-self._seen % self._stride, None, self._stride)
        self._events.append(_picked(replace(found, time=found.time + self._origin), kept))
        self._seen += len(found)
        if self._seen > MOST_KEPT * self._stride:
            self._events, self._stride = [_picked(self.events, slice(None, None, 2))], 2 * self._stride

    def _note_samples(self, found: DecodedWaveform) -> None:
        kept = np.arange(len(found))
        if self._first_clock and len(self.early_samples) < EARLY_SAMPLES:
            self.early_samples = DecodedWaveform.join([self.early_samples, found])
        elif len(found) > LATER_SAMPLES:
            groups = np.array_split(kept, LATER_SAMPLES // 2)
            picks = (found.value, np.argmin), (found.value, np.argmax), (found.value_std, np.argmax)
            kept = np.unique([group[pick(column[group])] for group in groups for column, pick in picks])
        self._samples.append(
            DecodedWaveform(found.time[kept] + self._origin, found.value[kept], found.value_std[kept])
        )


def _picked(events: DecodedEvents, kept: slice) -> DecodedEvents:
    return DecodedEvents(*(column[kept] for column in vars(events).values()))
