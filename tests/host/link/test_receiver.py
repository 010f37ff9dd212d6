import math
import struct
import tracemalloc
import zlib
from dataclasses import replace

import numpy as np
import pytest
from cobs import cobs
from hypothesis import given
from hypothesis import strategies as st

from tem_firmware.protocol import Header, SpikeFrame, encode_frame
from temloop.link.receiver import HELD_FRAMES, Receiver
from temloop.model.errors import InputError
from temloop.model.records import Spikes


def run(windows, *, boot=1, clock=1, count=0, sequence=0):
    """A header, a frame of 100 ticks for each list of offsets, and the end mark. A tick is 1 s."""
    frames = [Header(boot, sequence, count, 0, clock, 9600, 0)]
    for index, offsets in enumerate(windows):
        words = np.array(offsets, int) << 4 | 1
        frames.append(SpikeFrame(boot, sequence + index + 1, count, 100 * index, 100, words))
        count += len(offsets)
    return [*frames, Header(boot, sequence + len(frames), count, 100 * len(windows), clock, 9600, 0, True)]


def receive(frames):
    """The joined spikes of each run, and the statistics. Frames arrive one at a time."""
    receiver, runs = Receiver(), [[]]
    wire = [frame if isinstance(frame, bytes) else encode_frame(frame) for frame in frames]
    for batch in [*(batch for data in wire for batch in receiver.feed(data)), *receiver.finish()]:
        if batch.restarted:
            runs.append([])
        promised = max((earlier.until for earlier in runs[-1]), default=-math.inf)
        assert (batch.time >= promised).all() and (batch.gaps[:, 0] >= promised).all()
        runs[-1].append(batch)
    return [Spikes.join(batches) for batches in runs], receiver.statistics


WINDOWS = [[5, 9], [], [20], [30, 31]]
TIMES = [5, 9, 220, 330, 331]


def test_a_clean_stream():
    (spikes,), statistics = receive(run(WINDOWS, clock=1000))
    assert spikes.time.tolist() == [time / 1000 for time in TIMES]
    assert (spikes.until, spikes.tick, len(spikes.gaps)) == (0.4, 0.001, 0)
    assert statistics.problems() == [] and statistics.duration == 0.4


def test_a_heartbeat_moves_time_on():
    receiver = Receiver()
    untils = [[batch.until for batch in receiver.feed(encode_frame(frame))] for frame in run(WINDOWS)[:3]]
    assert untils == [[], [99], [199]]


def test_a_lost_heartbeat_is_no_gap():
    frames = run(WINDOWS)
    (spikes,), statistics = receive(frames[:2] + frames[3:])
    assert len(spikes.gaps) == 0
    assert (statistics.lost_frames, statistics.lost_spikes) == (1, 0)


def test_a_lost_frame_is_a_gap_of_exactly_its_window():
    frames = run(WINDOWS)
    (spikes,), statistics = receive([*frames[:3], encode_frame(frames[3])[:-6], *frames[4:]])
    assert spikes.time.tolist() == [5, 9, 330, 331]
    assert spikes.gaps.tolist() == [[199, 300]]
    assert (statistics.bad_frames, statistics.lost_frames, statistics.lost_spikes) == (1, 1, 1)


def test_a_loss_is_seen_when_the_sequence_number_has_come_full_circle():
    header, first, *_ = run(WINDOWS)
    (spikes,), statistics = receive(
        [header, first, replace(first, sequence=2, count=2 + 65536, start_tick=10**9)]
    )
    assert spikes.gaps[0].tolist() == [99, 10**9] and statistics.lost_spikes == 65536


def test_counters_wrap():
    (spikes,), statistics = receive(run(WINDOWS, count=2**32 - 1, sequence=2**16 - 2))
    assert spikes.time.tolist() == TIMES
    assert (statistics.lost_spikes, statistics.lost_frames, statistics.restarts) == (0, 0, 0)


def test_spikes_before_the_first_header_are_held():
    (spikes,), statistics = receive(run(WINDOWS)[3:])
    assert spikes.time.tolist() == TIMES[2:]
    assert spikes.gaps.tolist() == [[-math.inf, 200]]
    assert (statistics.spikes_before_join, statistics.lost_spikes) == (2, 0)


def test_only_so_many_frames_are_held():
    (spikes,), _ = receive(run([[1]] * (HELD_FRAMES + 10))[1:])
    assert len(spikes) == HELD_FRAMES and spikes.gaps.tolist() == [[-math.inf, 1000]]


def test_a_stream_cut_short_ends_in_an_open_gap():
    (spikes,), statistics = receive(run(WINDOWS)[:-2])
    assert spikes.gaps.tolist() == [[299, math.inf]]
    assert "no end mark" in statistics.problems()[0]


@pytest.mark.parametrize("order", [[0, 1, 2, 0, 1, 2, 3, 4, 5], [0, 1, 1, 3, 2, 4, 4, 5, 5]])
def test_repeated_frames_are_dropped(order):
    frames = run(WINDOWS)
    (spikes,), statistics = receive([frames[index] for index in order])
    assert spikes.time.tolist() == TIMES and statistics.repeated_frames >= 3


def test_a_reset_is_seen_though_its_first_frames_are_lost_and_all_counters_run_on():
    before, after = run([[5], [7]])[:2], run([[6], [8], [9]], boot=2)[2:]
    (old, new), statistics = receive(before + after)
    assert (old.time.tolist(), old.gaps.tolist()) == ([5], [[99, math.inf]])
    assert (new.time.tolist(), new.gaps.tolist()) == ([108, 209], [[-math.inf, 100]])
    assert (statistics.restarts, statistics.lost_spikes) == (1, 1)


def test_a_reset_is_seen_when_the_board_reuses_its_boot_number():
    (old, new), _ = receive(run(WINDOWS)[:-1] + run([[1], [2]]))
    assert (old.time.tolist(), new.time.tolist()) == (TIMES, [1, 102])


def test_a_reflashed_board_is_read_with_its_new_clock():
    (_, new), _ = receive(run(WINDOWS)[:-1] + run([[50]], boot=2, clock=10)[1:])
    assert new.time.tolist() == [5.0]


def test_two_recordings_in_one_file_are_two_runs():
    runs, _ = receive(run(WINDOWS) * 2)
    assert [spikes.time.tolist() for spikes in runs] == [TIMES, TIMES]


def test_a_reset_before_any_spike_is_no_fault():
    (spikes,), statistics = receive([*run([[], []], count=9)[:-1], b"boot text", *run(WINDOWS, boot=2)])
    assert spikes.time.tolist() == TIMES and statistics.problems() == []
    assert spikes.gaps.tolist() == [[-math.inf, 0]]


def test_an_unknown_version_says_what_to_do():
    content = b"\x02" + bytes(30)
    with pytest.raises(InputError, match=r"version 2 .* upgrade temloop"):
        Receiver().feed(cobs.encode(content + struct.pack("<I", zlib.crc32(content))) + b"\0")


@pytest.mark.parametrize(
    ("wire", "advice"), [([b"\x80\0\xf8" * 99], "--baud"), (run(WINDOWS)[1:3], "no header")]
)
def test_a_stream_that_never_gives_its_clock_says_why(wire, advice):
    with pytest.raises(InputError, match=advice):
        receive(wire)


SMALL = st.integers(0, 3)
FRAMES = st.one_of(
    st.builds(
        Header, SMALL, SMALL, SMALL, st.integers(0, 300), st.integers(1, 2), SMALL, SMALL, st.booleans()
    ),
    st.builds(SpikeFrame, SMALL, SMALL, SMALL, st.integers(0, 300), st.just(9), st.just(np.array([17, 64]))),
    st.binary(max_size=20),
)


@given(st.lists(FRAMES, max_size=30))
def test_any_order_of_valid_frames_gives_times_in_order(frames):
    runs, _ = receive([run([])[0], *frames])
    for spikes in runs:
        assert (np.diff(spikes.time) > 0).all()


def test_fuzzing_accepts_nothing_and_keeps_memory_bounded():
    rng, receiver = np.random.default_rng(0), Receiver()
    wire = np.frombuffer(b"".join(map(encode_frame, run([range(60)] * 50))), np.uint8)
    tracemalloc.start()
    for _ in range(200):
        damaged = wire.copy()
        damaged[rng.integers(8) :: 8] ^= rng.integers(1, 256, dtype=np.uint8)
        assert receiver.feed(damaged.tobytes() + rng.bytes(10_000)) == []
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300_000 and receiver.statistics.frames == 0
