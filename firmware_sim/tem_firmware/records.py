"""What goes into an emulated mcu and what comes out. Times are in seconds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """A microcontroller and its firmware. docs/link.md explains each field."""

    clock: float
    counter_bits: int
    clock_error_ppm: float
    synchroniser_delay: float
    jitter: float
    interrupt_latency: float
    service_time: float
    overcapture: Literal["counted", "flagged", "fifo", "silent"]
    overflow_guard: bool
    queue_depth: int
    max_rate: float | None
    baud: float
    byte_interval: float = 0.0
    bridge_buffer: int = 0

    @property
    def ticks_per_second(self) -> float:
        """The real rate. The mcu itself knows only the nominal `clock`."""
        return self.clock * (1 + self.clock_error_ppm * 1e-6)


@dataclass(frozen=True, eq=False)
class Edges:
    """Comparator edges in order of time. No later batch has an edge before `until`."""

    time: NDArray[np.float64]
    channel: NDArray[np.int64]
    polarity: NDArray[np.int64]
    until: float


@dataclass(frozen=True, slots=True)
class Transmission:
    """Bytes, and when the last of them leaves the UART. With `replug` the cable was out just before."""

    time: float
    data: bytes
    replug: bool = False
