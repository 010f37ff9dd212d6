"""Reading a serial port through pyserial. Each way that opening can fail gets its own advice."""

import errno
import io
import select
import time
from pathlib import Path

import serial
from serial.tools import list_ports

from temloop.model.errors import InputError, TemloopError

_READ_BYTES = 1 << 16
_IDLE_SECONDS = 0.004
_URL_FORM = "a device such as /dev/ttyACM0 or COM3, or a URL such as socket://127.0.0.1:7000"


class PortMissingError(InputError):
    """Nothing is there now, though it may be soon."""


class PortClosedError(TemloopError):
    """The cable was pulled, or the other end hung up."""


class SerialReader:
    """An open device or pyserial URL, locked against other readers."""

    def __init__(self, name: str, baud: int) -> None:
        if Path(name).is_file():
            raise InputError(f"{name}: is a file, not a port; read a recording with `temloop decode`")
        try:
            # With a timeout, pyserial drops the bytes that it has gathered when the port closes.
            self._port = serial.serial_for_url(name, baud, timeout=0, exclusive=True, do_not_open=True)
            if name.startswith("socket://"):
                self._port.reset_input_buffer = lambda: None  # a new connection has no stale bytes to discard
            self._port.open()
        except (OSError, ValueError, OverflowError) as error:
            raise _explain(name, error) from error

    def read(self) -> bytes:
        """Whatever has come, or nothing after a short wait."""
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
        present = ", ".join(sorted(port.device for port in list_ports.comports())) or "none"
        return PortMissingError(
            f"{name}: no such port. Plug the board in or start `temloop emulate` (ports found: {present})"
        )
    detail = f" ({cause})" if isinstance(cause, ValueError) or code else ""
    return InputError(f"{name}: can't be opened as a serial port{detail}. Give {_URL_FORM}")
