"""The wire protocol of docs/protocol.md: frames to bytes and back, with no I/O.

Rules kept here:
- A frame is returned only if its CRC, its length and the order of its spikes are all right.
- Any whole frame is returned, whatever came before it and however the bytes are chunked.
- The parser never holds more than one frame's worth of bytes.
"""

import struct
import zlib
from dataclasses import dataclass

import numpy as np
from cobs import cobs
from numpy.typing import NDArray

VERSION = 1
MAX_CHANNELS = 8
OFFSET_SHIFT = 4
MAX_OFFSET = (1 << 20) - 1
# All that the emulator's socket sends to a second reader. It is no frame, and no board sends it.
BUSY = b"temloop: this port has a reader\n"
MAX_SPAN = (1 << 32) - 1
BOOT_MODULUS = 1 << 16
SEQUENCE_MODULUS = 1 << 16
COUNT_MODULUS = 1 << 32
BITS_PER_BYTE = 10  # a start bit, eight data bits and a stop bit

# How often an mcu sends. A host accepts any other rhythm.
FULL_FRAME_SPIKES = 64
HOLD_SECONDS = 0.02
LONGEST_HEARTBEAT_SECONDS = 1.0
FRAMES_PER_HEADER = 16
SECONDS_PER_HEADER = 0.25

_HEADER, _SPIKES, _END = 1, 2, 3
_PREFIX = struct.Struct("<BBHHIQ")
_HEADER_BODY = struct.Struct("<QII")
_SPAN = struct.Struct("<I")
_CRC_BYTES = 4
_FRAMING_BYTES = 3  # two delimiters and COBS's own byte
_MIN_CONTENT_BYTES = 10  # in any version: the CRC of a few 0xFF bytes is itself all 0xFF
_MAX_STUFFED_BYTES = 255

SPIKE_BYTES = 3
SPIKE_FRAME_OVERHEAD = _PREFIX.size + _SPAN.size + _CRC_BYTES + _FRAMING_BYTES
MAX_FRAME_SPIKES = (_MAX_STUFFED_BYTES - 1 - _PREFIX.size - _SPAN.size - _CRC_BYTES) // SPIKE_BYTES
HEADER_FRAME_BYTES = _PREFIX.size + _HEADER_BODY.size + _CRC_BYTES + _FRAMING_BYTES

Words = NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class Header:
    """The mcu's settings. `count` spikes came before `start_tick`, and it had to drop `lost` of them."""

    boot: int
    sequence: int
    count: int
    start_tick: int
    clock_hz: int
    baud: int
    lost: int
    is_end: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class SpikeFrame:
    """Every spike of the `span_ticks` ticks from `start_tick`. With no spikes it is a heartbeat."""

    boot: int
    sequence: int
    count: int
    start_tick: int
    span_ticks: int
    words: Words


@dataclass(frozen=True, slots=True)
class ForeignFrame:
    """An intact frame of another version of the protocol."""

    version: int


Frame = Header | SpikeFrame


def spike_codes(channel: Words, polarity: Words) -> Words:
    """The low bits of each spike's word. The rest is its offset from the frame's start."""
    return channel << 1 | (polarity > 0)


def split_words(words: Words) -> tuple[Words, Words, Words]:
    """Offset in ticks, channel and polarity."""
    return words >> OFFSET_SHIFT, words >> 1 & MAX_CHANNELS - 1, (words & 1) * 2 - 1


def encode_frame(frame: Frame) -> bytes:
    """The frame as it goes on the wire. Its counters are wrapped to their fields."""
    if isinstance(frame, Header):
        kind = _END if frame.is_end else _HEADER
        body = _HEADER_BODY.pack(frame.clock_hz, frame.baud, frame.lost % COUNT_MODULUS)
    else:
        kind = _SPIKES
        octets = frame.words.astype("<u4").view(np.uint8).reshape(-1, 4)
        body = octets[:, :SPIKE_BYTES].tobytes() + _SPAN.pack(frame.span_ticks)
    counters = frame.boot % BOOT_MODULUS, frame.sequence % SEQUENCE_MODULUS, frame.count % COUNT_MODULUS
    content = _PREFIX.pack(VERSION, kind, *counters, frame.start_tick) + body
    stuffed: bytes = cobs.encode(content + zlib.crc32(content).to_bytes(_CRC_BYTES, "little"))
    return b"\0" + stuffed + b"\0"


class FrameParser:
    """Cuts a byte stream into frames. `None` stands for a run of bytes that is no frame."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[Frame | ForeignFrame | None]:
        *pieces, rest = (self._unfinished + data).split(b"\0")
        self._unfinished = rest[: _MAX_STUFFED_BYTES + 1]
        return [_decode_frame(piece) for piece in pieces if piece]


def _decode_frame(stuffed: bytes) -> Frame | ForeignFrame | None:
    if not _MIN_CONTENT_BYTES < len(stuffed) <= _MAX_STUFFED_BYTES:
        return None
    try:
        checked = cobs.decode(stuffed)
    except cobs.DecodeError:
        return None
    content = checked[:-_CRC_BYTES]
    if zlib.crc32(content) != int.from_bytes(checked[-_CRC_BYTES:], "little"):
        return None
    if content[0] != VERSION:
        return ForeignFrame(content[0])
    if len(content) < _PREFIX.size + _SPAN.size:
        return None
    _, kind, boot, sequence, count, start_tick = _PREFIX.unpack_from(content)
    body = content[_PREFIX.size :]
    if start_tick >> 62:  # past any real clock, and past the host's signed integers
        return None
    if kind in (_HEADER, _END) and len(body) == _HEADER_BODY.size:
        clock_hz, baud, lost = _HEADER_BODY.unpack(body)
        header = Header(boot, sequence, count, start_tick, clock_hz, baud, lost, kind == _END)
        return header if clock_hz else None
    spikes, spare_bytes = divmod(len(body) - _SPAN.size, SPIKE_BYTES)
    if kind != _SPIKES or spare_bytes:
        return None
    (span_ticks,) = _SPAN.unpack(body[-_SPAN.size :])
    # Read four bytes at every third and mask the extra one; the span's bytes pad the last word.
    words = np.ndarray(spikes, "<u4", body, strides=SPIKE_BYTES).astype(np.int64) & 0xFFFFFF
    if spikes:
        offsets = (words >> OFFSET_SHIFT).tolist()
        if offsets[-1] >= span_ticks or offsets != sorted(offsets):
            return None
    return SpikeFrame(boot, sequence, count, start_tick, span_ticks, words)
