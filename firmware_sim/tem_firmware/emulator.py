"""A whole board: edges in, timed bytes out."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tem_firmware.faults import BOOT_TEXT, LINE_FAULTS, MCU_FAULTS, Fault, damage
from tem_firmware.protocol import BOOT_MODULUS
from tem_firmware.records import Edges, Hardware, Transmission
from tem_firmware.sender import Sender
from tem_firmware.timer import CaptureTimer

REBOOT_SECONDS = 0.005
_MOST_JAMMED_SPIKES = 40
_LEAST_SILENCE_SECONDS = 300.0  # more than 2³² ticks at 16 MHz
# Work is done in slices, so memory stays flat through a dense batch or a long silence.
_SLICE_EDGES = 8192
_SLICE_SECONDS = 1000.0


def emulate(
    batches: Iterable[Edges], hardware: Hardware, *, seed: int, faults: Sequence[Fault] = ()
) -> Iterator[Transmission]:
    """Play the edges through timer, queue and UART, up to the last batch's `until` and the end mark."""
    mcu_rng, line_rng = np.random.default_rng(seed).spawn(2)
    faults = sorted(faults, key=lambda fault: fault.time)
    stream = _Mcu(hardware, mcu_rng).play(batches, [f for f in faults if f.kind in MCU_FAULTS])
    for fault in faults:
        if fault.kind in LINE_FAULTS:
            stream = damage(stream, fault, line_rng.spawn(1)[0])
    return stream


def silence_seconds(hardware: Hardware) -> float:
    """How far a `silence` fault delays the edges after it."""
    return max(_LEAST_SILENCE_SECONDS, 1.5 * (1 << hardware.counter_bits) / hardware.clock)


class _Mcu:
    """Transmissions are timed on the input's clock: an injected silence takes none of its time."""

    def __init__(self, hardware: Hardware, rng: np.random.Generator) -> None:
        self._hardware, self._rng = hardware, rng
        self._boot = int(rng.integers(BOOT_MODULUS))
        self._power_up(0.0)

    def _power_up(self, time: float) -> None:
        self._boot += 1
        self._boot_time = self._now = time
        self._silence = 0.0
        self._timer = CaptureTimer(self._hardware, self._rng.spawn(1)[0])
        self._sender = Sender(self._hardware, boot=self._boot, boot_time=time)
        self._unsent: deque[Transmission] = deque()

    def play(self, batches: Iterable[Edges], faults: list[Fault]) -> Iterator[Transmission]:
        for edges in batches:
            while faults and faults[0].time <= edges.until:
                fault = faults.pop(0)
                split = int(np.searchsorted(edges.time, fault.time))
                yield from self._run(_part(edges, slice(split), fault.time))
                yield from self._suffer(fault)
                edges = _part(edges, slice(split, None), edges.until)
            yield from self._run(edges)
        self._advance(_no_edges(self._now), last=True)
        self._keep(self._sender.finish(self._timer.settled_tick))
        yield from self._unsent

    def _suffer(self, fault: Fault) -> Iterator[Transmission]:
        if fault.kind == "overflow":
            self._sender.jam(int(self._rng.integers(1, _MOST_JAMMED_SPIKES + 1)))
        elif fault.kind == "silence":
            self._silence += silence_seconds(self._hardware)
            self._advance(_no_edges(self._now), latest=self._now)
        else:
            cut_short = self._unsent[0].data[: len(self._unsent[0].data) // 2] if self._unsent else b""
            yield Transmission(self._now, cut_short + BOOT_TEXT)
            self._power_up(self._now + REBOOT_SECONDS)

    def _run(self, edges: Edges) -> Iterator[Transmission]:
        first = int(np.searchsorted(edges.time, self._boot_time))
        while first < len(edges.time) or self._now < edges.until:
            until = min(edges.until, self._now + _SLICE_SECONDS)
            stop = min(int(np.searchsorted(edges.time, until, "right")), first + _SLICE_EDGES)
            self._now = min(until, edges.time[stop]) if stop < len(edges.time) else until
            self._advance(_part(edges, slice(first, stop), self._now))
            first = stop
            while self._unsent and self._unsent[0].time <= self._now:
                yield self._unsent.popleft()

    def _advance(self, edges: Edges, *, last: bool = False, latest: float = np.inf) -> None:
        shift = self._silence - self._boot_time
        since_boot = replace(edges, time=edges.time + shift, until=edges.until + shift)
        captures = self._timer.capture(since_boot, last=last)
        self._keep(self._sender.run(captures, self._timer.settled_tick), latest)

    def _keep(self, stream: list[Transmission], latest: float = np.inf) -> None:
        self._unsent.extend(
            Transmission(min(sent.time - self._silence, latest), sent.data) for sent in stream
        )


def _part(edges: Edges, rows: slice, until: float) -> Edges:
    return Edges(edges.time[rows], edges.channel[rows], edges.polarity[rows], until)


def _no_edges(until: float) -> Edges:
    return Edges(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64), until)
