"""Read audio through soundfile. A WAV file's sizes are checked first, as recorders often leave them wrong."""

import io
import re
import struct
from typing import IO, NamedTuple

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.reading import Reading, check_samples, check_values
from temloop.files.text import FilePath
from temloop.files.units import Unit
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

# A program that streams its output leaves a size at about its largest.
UNFINISHED = 0x7FFF0000
FRAMES_AT_ONCE = 1 << 18
BITS_AT = 14  # in the format chunk


class _Layout(NamedTuple):
    """Where the format and the samples begin, and how many bytes the header gives those."""

    format: int
    data: int
    size: int


def read_audio(file: IO[bytes], kind: str, choices: Choices) -> Reading:
    import soundfile

    path, notes, scale = choices.path, list[str](), 1.0
    choices.refuse_rate()
    choices.unit(Unit("s"))
    choices.pick_run(1)
    if re.match(rb"RIFF|RF64|BW64", file.read(4)):
        file, scale = _mended_wav(path, file, notes)
    file.seek(0)
    with soundfile.SoundFile(file) as sound:
        check_samples(path, sound.frames)
        names, rate = [f"channel {at + 1}" for at in range(sound.channels)], sound.samplerate
        picked, is_float = choices.pick_signals(names), sound.subtype in ("FLOAT", "DOUBLE")
        blocks = [each[:, picked] for each in sound.blocks(FRAMES_AT_ONCE, always_2d=True)]
        step = 2.0**-7 if sound.subtype in ("PCM_U8", "PCM_S8") else 2.0**-15
    if not blocks:
        raise InputError(f"{path}: holds no samples")
    values = scale * np.concatenate(blocks).T
    notes = [
        f"{kind} at {rate} samples a second",
        *notes,
        *([] if is_float else _of_full_scale(values, step)),
    ]
    for at, value in zip(picked, values, strict=True):
        check_values(path, names[at], value)
    time = np.arange(values.shape[1]) / rate
    signals = [Waveform(time, value) for value in values]
    return Reading([names[at] for at in picked], signals, notes, float(time[-1]), tick=1 / rate)


def _of_full_scale(values: Floats, step: float) -> list[str]:
    full = np.abs(values) > 1 - 2 * step
    clipped = bool((full[:, 1:] & full[:, :-1]).any())
    return ["full scale is 1", *["it stays at full scale in places, so it has clipped"] * clipped]


def _mended_wav(path: FilePath, file: IO[bytes], notes: list[str]) -> tuple[IO[bytes], float]:
    """The file, or a copy with a true header; and the factor that its samples then need."""
    layout, length = _find_layout(path, file), file.seek(0, io.SEEK_END)
    file.seek(layout.format)
    channels, frame, bits = struct.unpack("<2xH8xHH", file.read(16))
    size, held = layout.size, length - layout.data
    file.seek(layout.data + size + size % 2)
    if size > held:
        raise InputError(f"{path}: is cut short: it has {held:,} of {size:,} bytes of samples")
    if not size or (held - size > size % 2 and not re.fullmatch(rb"[ -~]{4}|(?s:ID3.|TAG.)", file.read(4))):
        size = held
        notes.append("its header was never finished, so all that follows it is taken as samples")
    check_samples(path, size // frame)
    is_padded = (frame, bits) == (4 * channels, 24)
    file.seek(0)
    if size == layout.size and not is_padded and file.read(4) != b"BW64":
        return file, 1.0
    file.seek(layout.format - 4)
    described = bytearray(file.read(int.from_bytes(file.read(4), "little")))
    file.seek(layout.data)
    samples, scale = file.read(size - size % frame), 1.0
    if is_padded:
        # ALSA puts 24 bits at the bottom of 32, and others at the top.
        described[BITS_AT] = 32
        scale = 1.0 if np.abs(np.frombuffer(samples, "<i4").astype(float)).max(initial=0) > 2**23 else 256.0
        notes.append(f"its 24 bits are taken to be the {'upper' if scale == 1 else 'lower'} ones of 32")
    chunks = [
        struct.pack("<4sI", name, len(body)) + body
        for name, body in ((b"fmt ", described), (b"data", samples))
    ]
    return io.BytesIO(
        b"".join([struct.pack("<4sI4s", b"RIFF", 4 + sum(map(len, chunks)), b"WAVE"), *chunks])
    ), scale


def _find_layout(path: FilePath, file: IO[bytes]) -> _Layout:
    """A size that was never filled in is 0."""
    file.seek(12)
    described, large = 0, None
    while len(head := file.read(8)) == 8:
        (name, size), start = struct.unpack("<4sI", head), file.tell()
        if name == b"data" and described:
            return _Layout(described, start, size * (size < UNFINISHED) if large is None else large)
        described = start if name == b"fmt " else described
        large = int.from_bytes(file.read(16)[8:], "little") if name == b"ds64" else large
        file.seek(start + size + size % 2)
    raise InputError(f"{path}: is a WAV file that ends before its samples begin")
