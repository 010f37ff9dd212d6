"""Listening to an mcu: spikes and events as they arrive."""

import queue
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from temloop.files.text import FilePath
from temloop.link.budget import DEFAULT_BAUD
from temloop.link.connection import Connection, recorder
from temloop.link.receiver import Receiver
from temloop.link.sources import Notify
from temloop.link.statistics import LinkStatistics
from temloop.model.errors import InputError, TemloopError
from temloop.model.records import DecodedEvents, DecodedWaveform, Spikes

if TYPE_CHECKING:
    from temloop.decoder import Decoded, Decoder

__all__ = ["Update", "listen"]

DEFAULT_WAIT_SECONDS = 30.0
_GATHER_SECONDS = 0.01  # bytes are parsed and decoded in portions at least this far apart
_BACKLOG_PORTIONS = 6000  # a minute's worth; past it, reading waits for decoding
_POLL_SECONDS = 0.1

_Portion = tuple[list[Spikes], LinkStatistics]


@dataclass(frozen=True, eq=False)
class Update:
    """What is new since the last update, and the link's totals. A decoder gives `events` or a `waveform`."""

    spikes: tuple[Spikes, ...]
    events: DecodedEvents
    statistics: LinkStatistics
    waveform: DecodedWaveform = field(default_factory=lambda: DecodedWaveform.join([]))
    last: bool = False


def _update(
    batches: list[Spikes], found: "list[Decoded]", statistics: LinkStatistics, last: bool = False
) -> Update:
    events = DecodedEvents.join(each for each in found if isinstance(each, DecodedEvents))
    waveform = DecodedWaveform.join(each for each in found if isinstance(each, DecodedWaveform))
    return Update(tuple(batches), events, statistics, waveform, last)


def listen(
    port: str,
    *,
    decoder: "Decoder | None" = None,
    baud: int = DEFAULT_BAUD,
    record: FilePath | None = None,
    wait: float = DEFAULT_WAIT_SECONDS,
    notify: Notify = lambda _: None,
    stop: threading.Event | None = None,
) -> Generator[Update, None, None]:
    """Follow a device or a pyserial URL until the stream's end mark, or until `stop` is set.

    record: a new file for the raw bytes.
    wait: seconds to wait for a missing port, at the start and after each unplugging.
    notify: gets a sentence when the port comes or goes, or the mcu is reset.
    If the link fails, the events so far are still given before the error is raised.
    """
    if not (wait >= 0 and baud > 0):
        raise InputError("the baud rate must be positive, and the wait zero or more seconds")
    abandoned = threading.Event()
    connection = Connection(
        port, baud, wait, notify, lambda: abandoned.is_set() or bool(stop and stop.is_set())
    )
    portions = _portions(connection, None if record is None else Path(record))
    statistics, failure = LinkStatistics(), None
    with closing(_read_ahead(portions, abandoned)) as arrivals:
        for portion in arrivals:
            if isinstance(portion, Exception):
                failure = portion
                break
            batches, statistics = portion
            if any(batch.restarted for batch in batches):
                notify(f"{port}: the board was reset, and times start again from zero")
            yield _update(batches, list(map(decoder.feed, batches)) if decoder else [], statistics)
    if decoder and statistics.spikes:
        yield _update([], [decoder.finish()], statistics, last=True)
    if failure:
        raise failure


def _portions(connection: Connection, record: Path | None) -> Iterator[_Portion]:
    receiver = Receiver()
    batches: list[Spikes] = []
    failure, due = None, 0.0
    with recorder(record) as append:
        try:
            for data in connection.chunks(receiver):
                append(data)
                batches += receiver.feed(data)
                if time.monotonic() >= due:
                    yield batches, receiver.statistics
                    batches, due = [], time.monotonic() + _GATHER_SECONDS
        except TemloopError as error:
            failure = error
    if receiver.statistics.clock:
        yield batches + receiver.finish(), receiver.statistics
    if failure:
        raise failure


def _read_ahead(
    portions: Iterator[_Portion], abandoned: threading.Event
) -> Generator[_Portion | Exception, None, None]:
    """Read in a thread of its own: a real port overflows in milliseconds if the decoder holds it up."""
    backlog: queue.Queue[_Portion | Exception | None] = queue.Queue(_BACKLOG_PORTIONS)

    def read() -> None:
        try:
            for portion in portions:
                backlog.put(portion)
        except Exception as error:
            backlog.put(error)
        else:
            backlog.put(None)

    thread = threading.Thread(target=read, daemon=True)
    thread.start()
    try:
        while (item := backlog.get()) is not None:
            yield item
    finally:
        abandoned.set()
        while thread.is_alive():
            while not backlog.empty():
                backlog.get()
            thread.join(_POLL_SECONDS)
