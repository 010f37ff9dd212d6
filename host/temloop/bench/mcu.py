"""Spikes through an emulated mcu and back to the host."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tem_firmware import protocol
from tem_firmware.emulator import emulate
from tem_firmware.faults import Fault
from tem_firmware.port import Port, PtyPort, SocketPort, serve
from tem_firmware.records import Edges, Hardware, Transmission
from temloop.link.port import PortClosedError, Reader, SerialReader, SocketReader
from temloop.link.receiver import Receiver
from temloop.link.statistics import LinkStatistics
from temloop.model.errors import InputError, TemloopError
from temloop.model.records import Spikes
from temloop.scenario.mcu import McuSettings

MAX_HEARTBEATS = 2_000_000  # of silence: 23 days at one a second


@dataclass(frozen=True, eq=False)
class Capture:
    """The bytes that the host received, and what it made of them."""

    data: bytes
    spikes: Spikes
    statistics: LinkStatistics


def capture(spikes: Spikes, mcu: McuSettings, *, duration: float, seed: int) -> Capture:
    """Send spikes through the mcu's timer, queue and UART and a real pty, and read them with pyserial."""
    stream = list(mcu_stream([spikes], mcu, duration=duration, seed=seed))
    return receive(cross_pty(stream, round(mcu.baud)))


def transmit(spikes: Spikes, mcu: McuSettings, *, duration: float, seed: int) -> Capture:
    """The same result as `capture`, with no port."""
    return receive(b"".join(sent.data for sent in mcu_stream([spikes], mcu, duration=duration, seed=seed)))


def mcu_stream(
    batches: Iterable[Spikes],
    mcu: McuSettings,
    *,
    seed: int,
    duration: float = 0.0,
    faults: Sequence[Fault] = (),
) -> Iterator[Transmission]:
    """What the mcu sends until `duration`, the last `until` or the last spike, whichever is latest."""
    return emulate(_edges(batches, mcu, duration), hardware_of(mcu), seed=seed, faults=faults)


def hardware_of(mcu: McuSettings) -> Hardware:
    return Hardware(**mcu.model_dump(exclude={"profile", "channels"}))


def check_playable(spikes: Spikes, mcu: McuSettings) -> None:
    """Refuse spikes that this mcu could not have captured."""
    if len(spikes) and spikes.time[0] < 0:
        raise InputError(
            f"a board's clock starts at 0, but a spike is at {spikes.time[0]:g} s; shift the times"
        )
    if len(spikes) and spikes.channel.max() >= mcu.channels:
        raise InputError(
            f"there are spikes on channel {spikes.channel.max()}, but board.channels is {mcu.channels} "
            f"with the profile {mcu.profile}; choose another profile"
        )
    longest = MAX_HEARTBEATS * min(protocol.LONGEST_HEARTBEAT_SECONDS, protocol.MAX_SPAN * mcu.tick)
    if (end := _end_time(spikes)) > longest:
        raise InputError(f"times reach {end:g} s, and the emulator plays at most {longest:g} s from 0")


def cross_pty(stream: Iterable[Transmission], baud: int) -> bytes:
    """Write the stream into a new pty, or else a loopback socket, and return what its other end reads."""

    def write(port: Port) -> None:
        with closing(port):
            if isinstance(port, SocketPort):
                port.wait_for_reader()
            serve(port, stream)

    received = bytearray()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        port, reader = _new_port(Path(folder, "port"), baud)
        with closing(reader), suppress(PortClosedError):
            writing = pool.submit(write, port)
            while True:
                received += reader.read()
        writing.result()
    return bytes(received)


def _new_port(link: Path, baud: int) -> tuple[Port, Reader]:
    with suppress(OSError):
        return PtyPort(link), SerialReader(str(link), baud, exclusive=False)
    try:
        server = SocketPort(0)
    except OSError as error:
        raise TemloopError(f"can't make a virtual serial port, nor a socket: {error.strerror}") from error
    return server, SocketReader(server.url)


def receive(data: bytes) -> Capture:
    receiver = Receiver()
    spikes = Spikes.join([*receiver.feed(data), *receiver.finish()])
    return Capture(data, spikes, receiver.statistics)


def _end_time(spikes: Spikes) -> float:
    return float(np.max(spikes.time[-1:], initial=spikes.until if np.isfinite(spikes.until) else 0.0))


def _edges(batches: Iterable[Spikes], mcu: McuSettings, duration: float) -> Iterator[Edges]:
    def checked(spikes: Spikes) -> Edges:
        check_playable(spikes, mcu)
        return Edges(spikes.time, spikes.channel, spikes.polarity, _end_time(spikes))

    yield from map(checked, batches)
    yield checked(Spikes(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64), until=duration))
