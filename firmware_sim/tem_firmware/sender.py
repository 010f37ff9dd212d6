"""The firmware's main loop: captures wait in a finite queue, fill frames and leave through a UART.

Rules kept here, as in avr/firmware.c:
- A frame lists every spike of its window of time. A loss is a hole between two windows.
- Once the queue is full, captures are dropped until it is empty, so overload leaves whole runs of spikes.
- One frame is filled while the one before is sent, and the loop waits when both are in use.
"""

from collections import deque

import numpy as np

from tem_firmware import protocol
from tem_firmware.bridge import Bridge
from tem_firmware.records import Hardware, Transmission
from tem_firmware.timer import LOST, Capture

_HEARTBEAT_GROWTH = 8  # each silent heartbeat lasts an eighth longer than the last


def _loop_ticks_a_spike(hardware: Hardware, byte_ticks: float) -> float:
    """`max_rate` is sustained, so it includes the wait, at each header, for a whole frame to leave."""
    if not hardware.max_rate:
        return 0.0
    frame_bytes = protocol.SPIKE_FRAME_OVERHEAD + protocol.FULL_FRAME_SPIKES * protocol.SPIKE_BYTES
    waiting = frame_bytes * byte_ticks / (protocol.FRAMES_PER_HEADER * protocol.FULL_FRAME_SPIKES)
    return max(hardware.ticks_per_second / hardware.max_rate - waiting, 0.0)


class Sender:
    """All times are in ticks since boot, but for the transmissions' seconds since `boot_time`."""

    def __init__(self, hardware: Hardware, *, boot: int, boot_time: float) -> None:
        self._hardware, self._boot, self._boot_time = hardware, boot, boot_time
        clock = hardware.clock
        self._longest_period = min(round(protocol.LONGEST_HEARTBEAT_SECONDS * clock), protocol.MAX_SPAN)
        self._hold_ticks = min(round(protocol.HOLD_SECONDS * clock), self._longest_period)
        self._byte_ticks = clock * max(protocol.BITS_PER_BYTE / hardware.baud, hardware.byte_interval)
        self._spike_ticks = _loop_ticks_a_spike(hardware, self._byte_ticks)
        self._bridge = Bridge(hardware.bridge_buffer) if hardware.bridge_buffer else None

        self._queue: deque[float] = deque()  # when each waiting capture will be taken out
        self._dropping = False
        self._jammed_spikes = 0
        self._loop_free_tick = self._uart_free_tick = 0.0

        self._words: list[int] = []
        self._start_tick = self._last_tick = 0
        self._period = self._hold_ticks
        self._in_hole = False
        self._sequence = self._count = self._lost = 0
        self._header_sequence = self._header_tick = 0
        self._sent: list[Transmission] = []
        self._send_header()

    def jam(self, spikes: int) -> None:
        """Let the next few captures find the queue full."""
        self._jammed_spikes += spikes

    def run(self, captures: list[Capture], now_tick: int) -> list[Transmission]:
        """Take the captures, run on to `now_tick`, and return what was sent."""
        for tick, code in captures:
            self._send_due_frames(tick)
            if code == LOST or tick < self._start_tick or not self._enqueue(tick):
                self._lose(tick)
                continue
            offset = tick - self._start_tick
            full = len(self._words) >= protocol.FULL_FRAME_SPIKES and tick > self._last_tick
            if full or offset > protocol.MAX_OFFSET or self._period > self._hold_ticks < offset:
                self._send_spikes(tick)
            elif len(self._words) == protocol.MAX_FRAME_SPIKES:
                # A tick can't be shared between two frames, and a slow clock's can overfill one.
                self._lose(tick)
                continue
            self._words.append(tick - self._start_tick << protocol.OFFSET_SHIFT | code)
            self._last_tick, self._period, self._in_hole = tick, self._hold_ticks, False
        self._send_due_frames(now_tick)
        sent, self._sent = self._sent, []
        return sent

    def finish(self, now_tick: int) -> list[Transmission]:
        """Send the last spikes and the end mark."""
        self._send_spikes(max(now_tick, self._last_tick + 1, self._start_tick))
        self._send_header(is_end=True)
        return self._sent

    def _enqueue(self, tick: int) -> bool:
        queue = self._queue
        while queue and queue[0] <= tick:
            queue.popleft()
        self._dropping = len(queue) >= (1 if self._dropping else self._hardware.queue_depth)
        if self._jammed_spikes:
            self._jammed_spikes -= 1
            return False
        if not self._dropping:
            taken_tick = max(tick, self._loop_free_tick)
            queue.append(taken_tick)
            self._loop_free_tick = taken_tick + self._spike_ticks
        return not self._dropping

    def _lose(self, tick: int) -> None:
        lost = 1
        # A window holds whole ticks, so other channels' spikes in this tick go too.
        while self._words and self._start_tick + (self._words[-1] >> protocol.OFFSET_SHIFT) == tick:
            self._words.pop()
            lost += 1
        if not self._in_hole and tick > self._start_tick:
            self._send_spikes(tick)
        self._count += lost
        self._lost += lost
        self._start_tick, self._period, self._in_hole = tick + 1, self._hold_ticks, True

    def _send_due_frames(self, now_tick: int) -> None:
        while now_tick >= self._start_tick + self._period:
            # The loop looks at the clock only when it has nothing else to do.
            due_tick = max(self._start_tick + self._period, int(self._loop_free_tick) + 1)
            due_tick = min(due_tick, self._start_tick + protocol.MAX_SPAN)
            if due_tick > now_tick:
                return
            if not self._words:
                longer = self._period + self._period // _HEARTBEAT_GROWTH
                self._period = min(longer, self._longest_period)
            self._send_spikes(due_tick)

    def _send_spikes(self, end_tick: int) -> None:
        words, span = np.array(self._words, np.int64), end_tick - self._start_tick
        frame = protocol.SpikeFrame(self._boot, self._sequence, self._count, self._start_tick, span, words)
        self._count += len(words)
        self._words, self._start_tick, self._in_hole = [], end_tick, False
        self._send(frame)
        if (
            self._sequence - self._header_sequence > protocol.FRAMES_PER_HEADER
            or end_tick - self._header_tick >= protocol.SECONDS_PER_HEADER * self._hardware.clock
        ):
            self._send_header()

    def _send_header(self, *, is_end: bool = False) -> None:
        self._header_sequence, self._header_tick = self._sequence, self._start_tick
        place = self._boot, self._sequence, self._count, self._start_tick
        settings = round(self._hardware.clock), round(self._hardware.baud)
        self._send(protocol.Header(*place, *settings, self._lost, is_end))

    def _send(self, frame: protocol.Frame) -> None:
        data = protocol.encode_frame(frame)
        self._sequence += 1
        self._loop_free_tick = max(self._loop_free_tick, self._start_tick, self._uart_free_tick)
        self._uart_free_tick = self._loop_free_tick + len(data) * self._byte_ticks
        seconds = self._uart_free_tick / self._hardware.ticks_per_second
        if self._bridge:
            data = self._bridge.passed(data, seconds, self._byte_ticks / self._hardware.ticks_per_second)
        self._sent.append(Transmission(self._boot_time + seconds, data))
