"""Reading a serial port through pyserial, or a socket. Each way that opening can fail gets its own advice."""

import errno
import io
import select
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

from tem_firmware.protocol import BUSY
from temloop.model.errors import InputError, TemloopError

_READ_BYTES = 1 << 16
_IDLE_SECONDS, _CONNECT_SECONDS = 0.004, 5.0
_URL_FORM = "a device such as /dev/ttyACM0 or COM3, or a URL such as socket://127.0.0.1:7000"


class PortMissingError(InputError):
    """Nothing is there now, though it may be soon."""


class PortClosedError(TemloopError):
    """The cable was pulled, or the other end hung up."""


class Reader(Protocol):
    def read(self) -> bytes:
        """Whatever has come, or nothing after a short wait."""

    def close(self) -> None: ...


def open_port(name: str, baud: int) -> Reader:
    return SocketReader(name) if name.startswith("socket://") else SerialReader(name, baud)


class SocketReader:
    """A TCP stream. It needs nothing of the system but sockets, unlike pyserial's."""

    def __init__(self, url: str) -> None:
        try:
            address = urlsplit(url)
            if not (address.hostname and address.port):
                raise ValueError("it needs a host and a port number")
            self._socket = socket.create_connection((address.hostname, address.port), _CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise _explain(url, error) from error
        self._socket.settimeout(_IDLE_SECONDS)
        self._url = url

    def read(self) -> bytes:
        try:
            if (data := self._socket.recv(_READ_BYTES)) == BUSY:
                raise _explain(self._url, OSError(errno.EBUSY, "busy"))
            if data:
                return data
        except TimeoutError:
            return b""
        except OSError as error:
            raise PortClosedError(str(error)) from error
        raise PortClosedError("the other end hung up")

    def close(self) -> None:
        self._socket.close()


class SerialReader:
    """An open device or pyserial URL. If it is `exclusive`, the system refuses it to others, but for root."""

    def __init__(self, name: str, baud: int, *, exclusive: bool = True) -> None:
        import serial

        if Path(name).is_file():
            raise InputError(f"{name}: is a file, not a port; read a recording with `temloop decode`")
        try:
            # With a timeout, pyserial drops the bytes that it has gathered when the port closes.
            self._port = serial.serial_for_url(name, baud, timeout=0, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            raise _explain(name, error) from error
        if exclusive:
            self._tell_terminal("TIOCEXCL")

    def _tell_terminal(self, request: str) -> None:
        """pyserial's lock binds only programs that look for it. Windows needs none, and a URL has none."""
        with suppress(ImportError, OSError, ValueError):
            import fcntl
            import termios

            fcntl.ioctl(self._port.fileno(), getattr(termios, request))

    def read(self) -> bytes:
        try:
            data: bytes = self._port.read(_READ_BYTES)
        except OSError as error:
            raise PortClosedError(str(error)) from error
        if not data:
            try:
                select.select([self._port.fileno()], [], [], _IDLE_SECONDS)
            except io.UnsupportedOperation:  # Windows ports and some URLs have nothing to wait on
                time.sleep(_IDLE_SECONDS)
        return data

    def close(self) -> None:
        self._tell_terminal("TIOCNXCL")  # a pty would stay locked
        self._port.close()


def _explain(name: str, error: Exception) -> InputError:
    cause = error.__context__ if isinstance(error.__context__, OSError) else error
    code = getattr(error, "errno", None) or getattr(cause, "errno", None)
    # On Windows pyserial gives the cause only as text, and a busy port denies access.
    if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError(" in str(error):
        return InputError(
            f"{name}: is busy. Close the serial monitor or the other `temloop listen` that has it open"
        )
    if code in (errno.EACCES, errno.EPERM):
        return InputError(
            f"{name}: permission denied. On Linux, run `sudo usermod -aG dialout $USER` and log in again"
        )
    if code in (errno.ECONNREFUSED, errno.ECONNRESET):
        return PortMissingError(
            f"{name}: nothing is serving there. Start `temloop emulate`, or check the number"
        )
    if code in (errno.ENOENT, errno.ENXIO, errno.ENODEV, errno.EIO) or "FileNotFoundError(" in str(error):
        from serial.tools import list_ports

        present = ", ".join(sorted(port.device for port in list_ports.comports())) or "none"
        return PortMissingError(
            f"{name}: no such port. Plug the board in or start `temloop emulate` (ports found: {present})"
        )
    detail = f" ({cause})" if isinstance(cause, ValueError) or code else ""
    return InputError(f"{name}: can't be opened as a serial port{detail}. Give {_URL_FORM}")
