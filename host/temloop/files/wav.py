"""Write samples as a WAV file of 32-bit floats, as they come."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from temloop.files.atomic import replacing
from temloop.model.errors import InputError
from temloop.model.records import Floats

IEEE_FLOAT, SAMPLE_BYTES, HEADER_BYTES, MOST_BYTES = 3, 4, 56, 2**32 - 1


def holds_rate(rate: float) -> bool:
    return 1 <= rate <= MOST_BYTES // SAMPLE_BYTES and rate == round(rate)


def format_wav(values: Floats, rate: float) -> bytes:
    return _header(rate, SAMPLE_BYTES * len(values)) + values.astype("<f4").tobytes()


@contextmanager
def writing_wav(path: Path, rate: float) -> Iterator[Callable[[Floats], None]]:
    """Yield a function that appends values, unscaled. The file appears once all have come."""
    if not holds_rate(rate):
        raise InputError(
            f"{path}: a WAV file needs a whole number of samples a second, up to 1e9, not {rate:g}"
        )

    def append(file: IO[bytes], values: Floats) -> None:
        if file.tell() + SAMPLE_BYTES * len(values) > MOST_BYTES:
            raise InputError(f"{path}: a WAV file holds 4 GB at most")
        file.write(values.astype("<f4").tobytes())

    with replacing(path) as file:
        file.write(_header(rate, 0))
        yield lambda values: append(file, values)
        size = file.tell() - HEADER_BYTES
        file.seek(0)
        file.write(_header(rate, size))


def _header(rate: float, size: int) -> bytes:
    layout = IEEE_FLOAT, 1, round(rate), round(rate) * SAMPLE_BYTES, SAMPLE_BYTES, 8 * SAMPLE_BYTES
    start = struct.pack("<4sI4s4sIHHIIHH", b"RIFF", size + HEADER_BYTES - 8, b"WAVE", b"fmt ", 16, *layout)
    return start + struct.pack("<4sII4sI", b"fact", 4, size // SAMPLE_BYTES, b"data", size)
