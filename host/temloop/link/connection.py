"""One mcu followed on one port: waiting for it, recording it, and finding it again after a replug."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tem_firmware.protocol import LONGEST_HEARTBEAT_SECONDS
from temloop.link.port import PortClosedError, PortMissingError, Reader, open_port
from temloop.link.receiver import NO_FRAMES_ADVICE, Receiver
from temloop.link.sources import Notify
from temloop.model.errors import InputError, TemloopError

PATIENCE_SECONDS = 3 * LONGEST_HEARTBEAT_SECONDS
_RETRY_SECONDS = 0.05
_LONGEST_BOOT_TEXT_BYTES = 200


@dataclass(frozen=True)
class Connection:
    """wait: seconds to wait for a port that isn't there. stopped: says when the user has had enough."""

    port: str
    baud: int
    wait: float
    notify: Notify
    stopped: Callable[[], bool]

    def chunks(self, receiver: Receiver) -> Iterator[bytes]:
        """Bytes as they come, and b"" while none do. The caller feeds each chunk to `receiver`."""
        reader = self._open(replugged=False)
        while reader:
            try:
                with closing(reader):
                    yield from self._read(reader, receiver)
                return
            except PortClosedError:
                if not receiver.statistics.frames and receiver.statistics.bytes > _LONGEST_BOOT_TEXT_BYTES:
                    raise self._wrong_baud() from None
            self.notify(
                f"{self.port}: closed before the stream's end; waiting {self.wait:g} s for it to return"
            )
            if reader := self._open(replugged=True):
                self.notify(f"{self.port}: is back")

    def _open(self, *, replugged: bool) -> Reader | None:
        deadline, told = time.monotonic() + self.wait, replugged
        while not self.stopped():
            try:
                return open_port(self.port, self.baud)
            except InputError as error:
                # A device that has just come back may be locked or unreadable for a moment.
                if not (replugged or isinstance(error, PortMissingError)):
                    raise
                if time.monotonic() >= deadline:
                    if replugged:
                        raise TemloopError(f"the board was unplugged and didn't return. {error}") from error
                    raise
                if not told:
                    self.notify(f"{error}. Waiting {self.wait:g} s for it")
                told = True
            time.sleep(_RETRY_SECONDS)
        return None

    def _read(self, reader: Reader, receiver: Receiver) -> Iterator[bytes]:
        last_frame_time, first_junk_time, told = time.monotonic(), None, False
        while not (receiver.ended or self.stopped()):
            frames = receiver.statistics.frames
            yield (data := reader.read())
            now = time.monotonic()
            if receiver.statistics.frames != frames:
                last_frame_time, told = now, False
            elif data and not frames:
                first_junk_time = first_junk_time or now
                if now - first_junk_time > PATIENCE_SECONDS:
                    raise self._wrong_baud()
            if not (told or (first_junk_time and not frames)) and now - last_frame_time > PATIENCE_SECONDS:
                self.notify(
                    f"{self.port}: no frame for {PATIENCE_SECONDS:g} s, not even a heartbeat. "
                    "Still listening; check the board's power, wiring and baud rate"
                )
                told = True

    def _wrong_baud(self) -> InputError:
        return InputError(f"{self.port}: at {self.baud} baud the bytes hold {NO_FRAMES_ADVICE}")


@contextmanager
def recorder(path: Path | None) -> Iterator[Callable[[bytes], None]]:
    """A function that appends to a new file, unbuffered so that a kill loses nothing."""
    if path is None:
        yield lambda _: None
        return
    try:
        file = path.open("xb", buffering=0)
    except FileExistsError:
        raise InputError(
            f"{path}: exists, and a recording is never overwritten; choose another name"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: can't be written: {error.strerror}") from error

    def append(data: bytes) -> None:
        try:
            while data:
                data = data[file.write(data) :]
        except OSError as error:
            raise TemloopError(f"{path}: recording stopped: {error.strerror}") from error

    with file:
        try:
            yield append
        finally:
            if not file.tell():  # an empty file would only block the next try
                path.unlink(missing_ok=True)
