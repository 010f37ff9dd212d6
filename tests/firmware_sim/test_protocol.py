import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from cobs import cobs
from hypothesis import given
from hypothesis import strategies as st

from tem_firmware.protocol import ForeignFrame, FrameParser, Header, SpikeFrame, encode_frame, split_words

HEADER = Header(boot=7, sequence=0, count=0, start_tick=0, clock_hz=16_000_000, baud=1_000_000, lost=0)
# Laid out by hand from docs/protocol.md: +1 on channel 0 at offset 0x12, -1 on channel 2 at 0x345.
SPIKE_CONTENT = bytes.fromhex("01 02 0700 0100 05000000 0010000000000000 210100 543400 00e20400")


def sealed(content):
    return b"\0" + cobs.encode(content + struct.pack("<I", zlib.crc32(content))) + b"\0"


def test_a_spike_frame_has_the_documented_layout():
    (frame,) = FrameParser().feed(sealed(SPIKE_CONTENT))
    assert (frame.boot, frame.sequence, frame.count, frame.start_tick, frame.span_ticks) == (
        7,
        1,
        5,
        4096,
        320000,
    )
    assert [column.tolist() for column in split_words(frame.words)] == [[0x12, 0x345], [0, 2], [1, -1]]
    assert encode_frame(frame) == sealed(SPIKE_CONTENT)


def test_a_header_has_the_documented_layout():
    content = bytes.fromhex("01 01 0700 0000 00000000 0000000000000000 0024f40000000000 40420f00 00000000")
    assert encode_frame(HEADER) == sealed(content)
    assert FrameParser().feed(sealed(content)) == [HEADER]


def test_a_full_frame_with_a_tie_on_every_channel_fits():
    words = np.arange(1, 72) * 0x010111
    (frame,) = FrameParser().feed(encode_frame(SpikeFrame(1, 2, 3, 4, 1 << 20, words)))
    assert frame.words.tolist() == words.tolist()


def test_no_flip_of_one_or_two_bits_gives_a_different_frame():
    wire = sealed(SPIKE_CONTENT)
    number, bits = int.from_bytes(wire, "little"), 8 * len(wire)
    for first in range(bits):
        for second in range(first + 1):
            damaged = (number ^ (1 << first | 1 << second)).to_bytes(len(wire), "little")
            assert not any(FrameParser().feed(damaged))


@pytest.mark.parametrize(
    "content",
    [
        SPIKE_CONTENT[:-1],  # a ragged word
        SPIKE_CONTENT[:18] + SPIKE_CONTENT[21:24] + SPIKE_CONTENT[18:21] + SPIKE_CONTENT[24:],  # out of order
        SPIKE_CONTENT[:-4] + struct.pack("<I", 0x345),  # a spike outside the window
        SPIKE_CONTENT[:1] + b"\x09" + SPIKE_CONTENT[2:],  # an unknown kind
        SPIKE_CONTENT[:17] + b"\xff" + SPIKE_CONTENT[18:],  # an impossible time
        b"\x01\x01" + bytes(32),  # a clock of 0 Hz
        b"\xff" * 4,  # its CRC is more of the same, as on a noisy line
        b"",
    ],
)
def test_a_right_crc_does_not_excuse_wrong_content(content):
    assert FrameParser().feed(sealed(content)) == [None]


def test_another_version_is_told_from_damage():
    assert FrameParser().feed(sealed(b"\x02" + bytes(20))) == [ForeignFrame(2)]


@given(st.binary(max_size=600), st.binary(max_size=600), st.integers(1, 300))
def test_a_whole_frame_is_found_in_any_junk_at_any_chunk_size(before, after, size):
    wire, parser = before + encode_frame(HEADER) + after, FrameParser()
    found = [
        frame for start in range(0, len(wire), size) for frame in parser.feed(wire[start : start + size])
    ]
    assert found == FrameParser().feed(wire)
    assert [frame for frame in found if frame] == [HEADER]


def test_memory_stays_bounded_when_no_delimiter_comes():
    parser, chunk = FrameParser(), b"x" * 10_000
    tracemalloc.start()
    for _ in range(2000):
        assert parser.feed(chunk) == []
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000
    assert parser.feed(encode_frame(HEADER)) == [None, HEADER]
