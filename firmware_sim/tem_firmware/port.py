"""Virtual serial ports: a pseudo-terminal, or a TCP socket on loopback.

Like a real mcu, a port throws its bytes away while nobody reads it. Unlike one, it waits for a
slow reader, and lets the reader take the last bytes before it closes.
"""

import contextlib
import errno
import math
import os
import select
import socket
import struct
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

from tem_firmware.protocol import BUSY
from tem_firmware.records import Transmission

try:
    import fcntl
    import termios
    import tty
except ImportError:
    HAS_PTY = False
else:
    HAS_PTY = hasattr(os, "openpty")

_POLL_SECONDS = 0.01
_SETTLE_SECONDS = 0.3  # a reader may empty its input just after opening
_UNPLUGGED_SECONDS = 0.3
_LOCKED_SECONDS = 3.0
_LONGEST_SLEEP_SECONDS = 60.0


class Port(Protocol):
    def wait_for_reader(self) -> None: ...
    def write(self, data: bytes) -> None: ...
    def drain(self) -> None: ...
    def replug(self) -> None: ...
    def close(self) -> None: ...


def serve(port: Port, stream: Iterable[Transmission], *, speed: float = math.inf) -> None:
    """Send the stream at `speed` times real time, from now."""
    origin = time.monotonic()
    for sent in stream:
        if sent.replug:
            port.drain()
            port.replug()
            port.wait_for_reader()
            origin = time.monotonic() - sent.time / speed
        while (early := origin + sent.time / speed - time.monotonic()) > 0:
            time.sleep(min(early, _LONGEST_SLEEP_SECONDS))
        port.write(sent.data)
    port.drain()


class PtyPort:
    """A raw pseudo-terminal, with a symlink to it at `link`.

    Fails with FileExistsError if anything is at `link` but the leftover of a killed emulator.
    """

    def __init__(self, link: Path) -> None:
        if not HAS_PTY:
            raise OSError(errno.ENOSYS, "this system has no pseudo-terminals; use socket://127.0.0.1:PORT")
        self._link = link
        self._open()

    def _open(self) -> None:
        self._master, slave = os.openpty()
        self._device = os.ttyname(slave)
        tty.setraw(slave)
        os.close(slave)
        # Packet mode tells the master when the reader empties its input, as pyserial does on opening.
        fcntl.ioctl(self._master, termios.TIOCPKT, struct.pack("i", 1))
        os.set_blocking(self._master, False)
        try:
            if self._link.is_symlink() and self._is_leftover():
                self._link.unlink()
            self._link.symlink_to(self._device)
        except OSError:
            os.close(self._master)
            raise

    def _is_leftover(self) -> bool:
        target = self._link.readlink()
        if not str(target).startswith(("/dev/pts/", "/dev/ttys")):
            return False
        # A terminal that is younger than the link only inherited its number.
        return (
            not target.exists()
            or str(target) == self._device
            or target.stat().st_ctime > self._link.lstat().st_ctime
        )

    def _poll(self, events: int, seconds: float) -> int:
        poller = select.poll()
        poller.register(self._master, events)
        return sum(happened for _, happened in poller.poll(seconds * 1000))

    def _has_reader(self) -> bool:
        return not self._poll(select.POLLIN, 0) & select.POLLHUP

    def wait_for_reader(self) -> None:
        while not self._has_reader():
            time.sleep(_POLL_SECONDS)
        deadline = time.monotonic() + _SETTLE_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            happened = self._poll(select.POLLIN, left)
            if happened & select.POLLHUP:  # it only looked, as `stty` does
                while not self._has_reader():
                    time.sleep(_POLL_SECONDS)
                deadline = time.monotonic() + _SETTLE_SECONDS
            elif happened:
                with contextlib.suppress(OSError):
                    if os.read(self._master, 1024)[0] & termios.TIOCPKT_FLUSHREAD:
                        return

    def write(self, data: bytes) -> None:
        while data and not self._poll(select.POLLOUT, _LONGEST_SLEEP_SECONDS) & select.POLLHUP:
            with contextlib.suppress(BlockingIOError):
                data = data[os.write(self._master, data) :]

    def drain(self) -> None:
        # The kernel refills the reader's side in steps, so one empty look isn't proof.
        empty_looks = 0
        while empty_looks < 2 and not self._poll(0, _POLL_SECONDS) & select.POLLHUP:
            try:
                slave = os.open(self._device, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
            except OSError:  # the reader has locked the terminal, and hangs up once it has the end mark
                self._poll(0, _LOCKED_SECONDS)
                return
            empty_looks = 0 if select.select([slave], [], [], 0)[0] else empty_looks + 1
            os.close(slave)

    def replug(self) -> None:
        self.close()
        time.sleep(_UNPLUGGED_SECONDS)
        self._open()

    def close(self) -> None:
        if self._master < 0:
            return
        with contextlib.suppress(OSError):
            if str(self._link.readlink()) == self._device:
                self._link.unlink()
        os.close(self._master)
        self._master = -1


class SocketPort:
    """A TCP server on 127.0.0.1 for one reader at a time. Port number 0 picks a free one."""

    def __init__(self, number: int) -> None:
        self._server = socket.create_server(("127.0.0.1", number))
        self._reader: socket.socket | None = None
        self.url = f"socket://127.0.0.1:{self._server.getsockname()[1]}"

    def wait_for_reader(self) -> None:
        self._reader, _ = self._server.accept()
        self._reader.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        time.sleep(_SETTLE_SECONDS)

    def write(self, data: bytes) -> None:
        if select.select([self._server], [], [], 0)[0]:
            self._answer()
        try:
            if self._reader:
                self._reader.sendall(data)
        except ConnectionError:
            self._hang_up()

    def _answer(self) -> None:
        """A second reader takes over from one that has left, and is otherwise turned away."""
        try:
            if self._reader and select.select([self._reader], [], [], 0)[0] and not self._reader.recv(4096):
                self._hang_up()
        except ConnectionError:
            self._hang_up()
        if self._reader is None:
            self.wait_for_reader()
            return
        with contextlib.suppress(ConnectionError), self._server.accept()[0] as second:
            second.sendall(BUSY)

    def drain(self) -> None:
        """Read what the reader sent: closing over unread bytes would reset the connection."""
        with contextlib.suppress(ConnectionError):
            while self._reader and select.select([self._reader], [], [], 0)[0] and self._reader.recv(4096):
                pass

    def _hang_up(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None

    def replug(self) -> None:
        self._hang_up()
        time.sleep(_UNPLUGGED_SECONDS)

    def close(self) -> None:
        self._hang_up()
        self._server.close()
