"""A free-running counter with input capture, and the interrupt that extends it to 64 bits."""

from collections import Counter

import numpy as np

from tem_firmware.protocol import spike_codes
from tem_firmware.records import Edges, Hardware

LOST = -1
FIFO_WORDS = 8
_JITTER_REACH = 6.0  # standard deviations

# A tick and a spike code, or LOST for an edge that the firmware knows it missed.
Capture = tuple[int, int]


class CaptureTimer:
    """Each channel has a capture register, and one interrupt reads them all.

    An edge is held back until it is known that no later edge overwrites it or, by jitter, overtakes it.
    """

    def __init__(self, hardware: Hardware, rng: np.random.Generator) -> None:
        self._hardware = hardware
        self._rng = rng
        self._latency_ticks = round(hardware.interrupt_latency * hardware.clock)
        self._service_ticks = round(hardware.service_time * hardware.clock)
        self._waiting: list[Capture] = []
        self._next_read_tick = 0
        self.settled_tick = 0  # every capture before this has been returned

    def capture(self, edges: Edges, *, last: bool = False) -> list[Capture]:
        hardware = self._hardware
        jitter = self._rng.standard_normal(len(edges.time)).clip(-_JITTER_REACH, _JITTER_REACH)
        seconds = edges.time + hardware.synchroniser_delay + hardware.jitter * jitter
        ticks = np.rint(seconds * hardware.ticks_per_second).astype(np.int64).clip(self.settled_tick)
        codes = spike_codes(edges.channel, edges.polarity)
        arrivals = self._waiting + list(zip(ticks.tolist(), codes.tolist(), strict=True))
        arrivals.sort(key=lambda arrival: arrival[0])
        known_tick = int((edges.until - _JITTER_REACH * hardware.jitter) * hardware.ticks_per_second)

        captures: list[Capture] = []
        first = 0
        while first < len(arrivals):
            read_tick = max(arrivals[first][0] + self._latency_ticks, self._next_read_tick)
            if read_tick >= known_tick and not last:
                known_tick = min(known_tick, arrivals[first][0])
                break
            stop = first + 1
            while stop < len(arrivals) and arrivals[stop][0] <= read_tick:
                stop += 1
            read = arrivals[first:stop] if stop == first + 1 else self._overcapture(arrivals[first:stop])
            for tick, code in read:
                stamp = self._extend(tick, read_tick)
                # A stamp that runs backwards can't be sent.
                stamp, code = (stamp, code) if stamp >= self.settled_tick else (tick, LOST)
                captures.append((stamp, code))
                self.settled_tick = stamp
            words = max(1, sum(code != LOST for _, code in read)) if len(read) > 1 else 1
            self._next_read_tick = read_tick + self._service_ticks * words
            first = stop
        self._waiting = arrivals[first:]
        self.settled_tick = max(self.settled_tick, known_tick)
        return captures

    def _overcapture(self, arrivals: list[Capture]) -> list[Capture]:
        """What the firmware learns of several edges that came before one read."""
        policy = self._hardware.overcapture
        totals = Counter(code >> 1 for _, code in arrivals)
        seen: Counter[int] = Counter()
        read = []
        for tick, code in arrivals:
            channel = code >> 1
            seen[channel] += 1
            if policy == "fifo":
                kept = seen[channel] <= FIFO_WORDS
            elif policy == "counted":  # as in avr/firmware.c, which trusts no capture of a crowded read
                kept = totals[channel] == 1
            else:
                kept = seen[channel] == totals[channel]
            if kept or policy != "silent":
                read.append((tick, code if kept else LOST))
        return read

    def _extend(self, tick: int, read_tick: int) -> int:
        """Join the counter's captured bits to the software's count of overflows.

        The capture interrupt outranks the overflow interrupt, so an overflow from one latency
        before the edge onwards is still pending, and uncounted, when the capture is read.
        """
        bits = self._hardware.counter_bits
        captured = tick & (1 << bits) - 1
        overflows = max(tick - self._latency_ticks, 0) >> bits
        pending = read_tick >> bits > overflows
        if self._hardware.overflow_guard and pending and captured < 1 << bits - 1:
            overflows += 1
        return overflows << bits | captured
