"""Bytes in, spikes out, with no I/O.

Rules kept here:
- A spike's time comes from its own frame and its own run's header, so no loss can shift it.
- A gap is reported where the mcu's running count says that spikes are missing, and round a reset.
- The result doesn't depend on how the bytes are chunked, and memory doesn't grow with the stream.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from tem_firmware import protocol
from tem_firmware.protocol import COUNT_MODULUS, SEQUENCE_MODULUS, ForeignFrame, Frame, Header, SpikeFrame
from temloop.link.statistics import LinkStatistics
from temloop.model.errors import InputError
from temloop.model.records import Spikes

HELD_FRAMES = 1024  # kept while waiting for a header; mcus send one every 16
_REMEMBERED_FRAMES = 1024  # how far back a repeated frame is recognised

NO_FRAMES_ADVICE = (
    "no frame of the temloop protocol. The baud rate is probably wrong: give the board's with --baud. "
    "If it is right, check that the board runs temloop firmware"
)


@dataclass
class _Run:
    """The stream from one boot of the mcu. Its first four fields are what the next frame should say."""

    boot: int
    sequence: int
    count: int = 0
    end_tick: int = 0
    clock_hz: int = 0
    first_tick: int | None = None
    mcu_lost: int | None = None
    held: deque[SpikeFrame] = field(default_factory=lambda: deque(maxlen=HELD_FRAMES))
    placed_count: int = 0
    placed_tick: int = 0
    follows_reset: bool = False
    ended: bool = False


class Receiver:
    """Turns an mcu's byte stream into batches of spikes. `feed` fails on an unknown protocol version."""

    def __init__(self) -> None:
        self._parser = protocol.FrameParser()
        self._totals: Counter[str] = Counter()
        self._recent: dict[tuple[int, int], int] = {}  # boot and sequence number: hash of the frame
        self._run: _Run | None = None
        self._past_seconds = 0.0
        self._header: Header | None = None

        self._batches: list[Spikes] = []
        self._frames: list[SpikeFrame] = []
        self._gaps: list[tuple[float, float]] = []
        self._restarted = self._has_news = False

    @property
    def ended(self) -> bool:
        return self._run is not None and self._run.ended

    @property
    def statistics(self) -> LinkStatistics:
        clock, baud = (self._header.clock_hz, self._header.baud) if self._header else (0, 0)
        duration = self._past_seconds + self._run_seconds()
        return LinkStatistics(**self._totals, clock=clock, baud=baud, duration=duration, ended=self.ended)

    def feed(self, data: bytes) -> list[Spikes]:
        self._totals["bytes"] += len(data)
        for frame in self._parser.feed(data):
            if isinstance(frame, ForeignFrame):
                raise InputError(
                    f"the board speaks protocol version {frame.version} and this temloop reads version "
                    f"{protocol.VERSION}: upgrade temloop, or flash the firmware that came with it"
                )
            if frame:
                self._accept(frame)
            elif self._run:
                self._totals["bad_frames"] += 1
        # Until a spike has come, a reset can still pass unnoticed.
        return self._take_batches() if self._totals["spikes"] else []

    def finish(self) -> list[Spikes]:
        """Call when no more bytes will come. Fails if there were bytes but never a header."""
        if self._totals["bytes"] and not self._header:
            cause = "no header, so the clock rate is unknown: record for longer"
            raise InputError(f"{self._totals['bytes']} bytes hold {cause if self._run else NO_FRAMES_ADVICE}")
        self._close_run()
        return self._take_batches()

    def _accept(self, frame: Frame) -> None:
        spikes, span, content = 0, 0, b""
        if isinstance(frame, SpikeFrame):
            spikes, span, content = len(frame.words), frame.span_ticks, frame.words.tobytes()
        key, mark = (frame.boot, frame.sequence), hash((frame.start_tick, frame.count, span, content))
        run = self._run
        if run and run.ended and frame.sequence == 0:
            self._recent.clear()  # a second recording, which may be a copy of the first
        elif self._recent.get(key) == mark or (run and key not in self._recent and _is_late(frame, run)):
            self._totals["repeated_frames"] += 1
            return
        if run is None or not _continues(frame, run):
            run = self._start_run(frame)
        self._recent[key] = mark
        if len(self._recent) > _REMEMBERED_FRAMES:
            del self._recent[next(iter(self._recent))]
        self._totals["frames"] += 1
        self._totals["lost_frames"] += (frame.sequence - run.sequence) % SEQUENCE_MODULUS
        run.sequence = (frame.sequence + 1) % SEQUENCE_MODULUS
        run.count, run.end_tick = (frame.count + spikes) % COUNT_MODULUS, frame.start_tick + span

        if isinstance(frame, Header):
            self._read_header(frame, run)
        elif run.clock_hz:
            self._place(frame, run)
        else:
            run.held.append(frame)

    def _read_header(self, header: Header, run: _Run) -> None:
        self._header, run.clock_hz, run.ended = header, header.clock_hz, header.is_end
        while run.held:
            self._place(run.held.popleft(), run)
        self._place(header, run)
        if run.mcu_lost is not None:
            self._totals["dropped_on_board"] += (header.lost - run.mcu_lost) % COUNT_MODULUS
        run.mcu_lost = header.lost

    def _place(self, frame: Frame, run: _Run) -> None:
        """Put a frame on the run's time line, after a gap if spikes are missing before it."""
        if missing := (frame.count - run.placed_count) % COUNT_MODULUS:
            is_first = run.first_tick is None
            start = -math.inf if is_first else (run.placed_tick - 1) / run.clock_hz
            if self._gaps and not self._totals["spikes"]:  # these wait for the first spike, so keep just one
                start = self._gaps.pop()[0]
            self._gaps.append((start, frame.start_tick / run.clock_hz))
            if is_first and not self._restarted:
                self._totals["spikes_before_join"] += missing
            else:
                self._totals.update(lost_spikes=missing, gaps=1)
        elif run.first_tick is None and run.follows_reset:  # the machine ran on while the mcu was down
            self._gaps.append((-math.inf, 0.0))
        if run.first_tick is None:
            run.first_tick = frame.start_tick
        run.placed_count, run.placed_tick = frame.count, frame.start_tick
        self._has_news = True
        if isinstance(frame, SpikeFrame):
            run.placed_count += len(frame.words)
            run.placed_tick += frame.span_ticks
            if len(frame.words):
                self._frames.append(frame)
                self._totals["spikes"] += len(frame.words)

    def _start_run(self, frame: Frame) -> _Run:
        if self._totals["spikes"]:
            self._close_run()
            self._make_batch()
            self._past_seconds += self._run_seconds()
            self._totals["restarts"] += 1
            self._restarted = True
        else:  # opening the port resets an Arduino, and that is no fault
            self._totals = Counter(bytes=self._totals["bytes"])
            self._gaps, self._has_news = [], False
        if self._run and self._run.boot == frame.boot:
            self._recent.clear()
        follows_reset = self._run is not None and not self._run.ended
        self._run = _Run(frame.boot, 0 if self._restarted else frame.sequence, follows_reset=follows_reset)
        if self._restarted or frame.count == 0:
            self._run.mcu_lost = 0
        return self._run

    def _close_run(self) -> None:
        run = self._run
        if run is None or run.ended:
            return
        if run.clock_hz:
            self._gaps.append(((run.placed_tick - 1) / run.clock_hz, math.inf))
            self._has_news = True
        elif run.count:  # with no header its times are unknown
            self._totals.update(lost_spikes=run.count, gaps=1)

    def _run_seconds(self) -> float:
        run = self._run
        return (
            (run.placed_tick - run.first_tick) / run.clock_hz if run and run.first_tick is not None else 0.0
        )

    def _make_batch(self) -> None:
        run, frames = self._run, self._frames
        if not (run and self._has_news):
            return
        words = np.concatenate([np.empty(0, np.int64), *(frame.words for frame in frames)])
        offsets, channel, polarity = protocol.split_words(words)
        starts = np.array([frame.start_tick for frame in frames], np.int64)
        ticks = starts.repeat([len(frame.words) for frame in frames]) + offsets
        clock_hz = float(run.clock_hz)
        batch = Spikes(
            ticks / clock_hz,
            channel,
            polarity,
            gaps=np.array(self._gaps),
            until=(run.placed_tick - (not run.ended)) / clock_hz,  # not past the start of a gap yet to come
            tick=1 / clock_hz,
            restarted=self._restarted,
        )
        self._batches.append(batch)
        self._frames, self._gaps = [], []
        self._restarted = self._has_news = False

    def _take_batches(self) -> list[Spikes]:
        self._make_batch()
        batches, self._batches = self._batches, []
        return batches


def _continues(frame: Frame, run: _Run) -> bool:
    """Whether the frame is from the same boot. An mcu that reuses its boot number gives itself away too."""
    return (
        frame.boot == run.boot
        and not run.ended
        and frame.start_tick >= run.end_tick
        and (frame.count - run.count) % COUNT_MODULUS < COUNT_MODULUS // 2
        and not (isinstance(frame, Header) and run.clock_hz not in (0, frame.clock_hz))
    )


def _is_late(frame: Frame, run: _Run) -> bool:
    """Whether this is the second copy of a recent frame whose first was damaged."""
    behind = (run.sequence - frame.sequence) % SEQUENCE_MODULUS
    return frame.boot == run.boot and frame.start_tick <= run.end_tick and 0 < behind <= _REMEMBERED_FRAMES
