"""A USB bridge between the UART and the host, like the Uno's, with a host that is as slow as USB allows.

It gathers bytes until it is three quarters full or a timer runs out. It then passes on what it has, in
packets, and the host takes one packet a millisecond. It doesn't check for room.
"""

import math

PACKET_BYTES, PACKET_SECONDS = 64, 1e-3
FLUSH_SHARE, FLUSH_SECONDS = 0.75, 4.096e-3


class Bridge:
    def __init__(self, size: int) -> None:
        self._size, self._held, self._flushing = size, 0, 0
        self._free, self._timer = 0.0, FLUSH_SECONDS

    def passed(self, data: bytes, end: float, interval: float) -> bytes:
        """Those that find room, of bytes that come this far apart until `end`."""
        kept = bytearray()
        for before_end, byte in zip(range(len(data))[::-1], data, strict=True):
            self._run_until(end - before_end * interval)
            if self._held < self._size:
                self._held += 1
                kept.append(byte)
        return bytes(kept)

    def _run_until(self, now: float) -> None:
        while self._held and self._free <= now:
            if not self._flushing:
                if self._held <= FLUSH_SHARE * self._size and now < self._timer:
                    return
                self._free = max(self._free, min(self._timer, now))
                self._flushing, self._timer = (
                    self._held,
                    FLUSH_SECONDS * (math.floor(self._free / FLUSH_SECONDS) + 1),
                )
            taken = min(self._held, PACKET_BYTES)
            self._held, self._flushing = self._held - taken, max(self._flushing - taken, 0)
            self._free += PACKET_SECONDS
