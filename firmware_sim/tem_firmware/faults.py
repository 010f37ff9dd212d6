"""Things that go wrong with an mcu or its cable, each drawn from a seed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tem_firmware.records import Transmission

MCU_FAULTS = ("overflow", "reset", "silence")
LINE_FAULTS = ("flip", "drop", "repeat", "boot-text", "join", "unplug", "wrong-baud")
FAULT_KINDS = LINE_FAULTS + MCU_FAULTS

BOOT_TEXT = b"\xff\xfe\r\nbootloader 1.0\r\nreset cause: power\r\nstarting application\r\n"
_MOST_FLIPPED_BITS = 8
_MOST_DAMAGED_BYTES = 600  # a few frames
_UNPLUGGED_SECONDS = 0.005, 0.03
_WRONG_BAUD_RATIO = 2.3


@dataclass(frozen=True)
class Fault:
    """One of FAULT_KINDS, at a time on the input's clock. `wrong-baud` spoils the whole stream."""

    kind: str
    time: float


def damage(stream: Iterable[Transmission], fault: Fault, rng: np.random.Generator) -> Iterator[Transmission]:
    """Apply one line fault, starting inside the first transmission that ends after its time."""
    stream = iter(stream)
    if fault.kind == "wrong-baud":
        yield from (replace(sent, data=_resample(sent.data)) for sent in stream)
        return
    history = b""
    for sent in stream:
        if sent.time >= fault.time and sent.data:
            break
        history = (history + sent.data)[-_MOST_DAMAGED_BYTES:]
        if fault.kind != "join":
            yield sent
    else:
        return
    cut = int(rng.integers(len(sent.data)))
    head, tail = sent.data[:cut], sent.data[cut:]
    size = int(_MOST_DAMAGED_BYTES ** rng.random())  # as many of one or two bytes as of hundreds
    match fault.kind:
        case "flip":
            bits = np.unpackbits(np.frombuffer(sent.data, np.uint8))
            flips = min(int(rng.integers(1, _MOST_FLIPPED_BITS + 1)), len(bits))
            bits[rng.choice(len(bits), flips, replace=False)] ^= 1
            yield replace(sent, data=np.packbits(bits).tobytes())
        case "repeat":
            yield replace(sent, data=head + (history + head)[-size:] + tail)
        case "boot-text":
            yield replace(sent, data=head + BOOT_TEXT + tail)
        case "join":
            yield replace(sent, data=tail)
        case "drop":
            yield replace(sent, data=head + tail[size:])
            size -= len(tail)
            while size > 0 and (following := next(stream, None)):
                yield replace(following, data=following.data[size:])
                size -= len(following.data)
        case "unplug":
            yield replace(sent, data=head)
            replug_time = sent.time + rng.uniform(*_UNPLUGGED_SECONDS)
            following = None
            for following in stream:
                if following.time >= replug_time:
                    break
            # If the stream ends meanwhile, the cable is back for its end mark.
            if following:
                yield replace(following, replug=True)
    yield from stream


def _resample(data: bytes) -> bytes:
    """What a UART makes of the line when its bits are too long."""
    bits = np.unpackbits(np.frombuffer(data, np.uint8)[:, None], axis=1, bitorder="little")
    line = np.pad(bits, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1))).ravel()
    samples = (np.arange(1.5, 10) * _WRONG_BAUD_RATIO).astype(int)
    received, ready = bytearray(), 0
    for start in np.flatnonzero(line[: -samples[-1]] == 0):
        if start >= ready:
            received += np.packbits(line[start + samples[:-1]], bitorder="little").tobytes()
            ready = start + samples[-1]
    return bytes(received)
