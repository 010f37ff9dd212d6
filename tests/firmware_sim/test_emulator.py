"""The emulated board, read back through the host's receiver."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from temloop.bench.mcu import mcu_stream, transmit
from temloop.link.budget import baud_needed
from temloop.model.records import Spikes
from temloop.scenario.mcu import PROFILES, McuSettings

CLOCK = 16e6
WRAP = 1 << 16


def spikes_at(times, channel=0):
    index = np.arange(len(times))
    return Spikes(times, index * 0 + channel, 1 - 2 * (index % 3 == 0))


def through(spikes, duration=0.0, **settings):
    return transmit(spikes, McuSettings(**settings), duration=duration, seed=1)


def bursts(count, period, channels=1):
    times = (0.001 + period * np.arange(count)[:, None] + 35e-6 * np.arange(35)).ravel()
    return spikes_at(times.repeat(channels), np.tile(np.arange(channels), len(times)))


def missing_outside_gaps(sent, received):
    missing = sent.time[~np.isin(np.rint(sent.time * CLOCK), np.rint(received.time * CLOCK))]
    missing = np.rint(missing * CLOCK)[:, None] / CLOCK
    return np.count_nonzero(~((received.gaps[:, 0] < missing) & (missing < received.gaps[:, 1])).any(axis=1))


@pytest.mark.parametrize(("period", "channels", "count"), [(3e-3, 1, 200), (3e-3, 2, 200), (1.3e-3, 1, 500)])
def test_the_default_board_carries_bursts_to_half_a_tick(period, channels, count):
    sent = bursts(count, period, channels)
    result = through(sent)
    assert result.statistics.problems() == []
    assert np.abs(result.spikes.time - sent.time).max() <= 0.5001 / CLOCK
    assert (result.spikes.channel == sent.channel).all() and (result.spikes.polarity == sent.polarity).all()
    assert result.statistics.bytes_per_spike < 4.5


@pytest.mark.parametrize("profile", PROFILES)
def test_each_profile_applies_its_delay_and_clock_error(profile):
    board, sent = McuSettings(profile=profile), bursts(20, 5e-3)
    expected = (sent.time + board.synchroniser_delay) * (1 + board.clock_error_ppm * 1e-6)
    assert np.abs(through(sent, profile=profile).spikes.time - expected).max() <= 0.5001 * board.tick


@pytest.mark.parametrize("jitter", [0.0, 20e-9, 300e-9])
def test_timing_error_is_the_rms_that_the_board_shows(jitter):
    sent = spikes_at(np.cumsum(np.random.default_rng(0).uniform(50e-6, 100e-6, 5000)))
    error = through(sent, jitter=jitter).spikes.time - sent.time
    assert np.sqrt(np.mean(error**2)) == pytest.approx(McuSettings(jitter=jitter).timing_error, rel=0.04)


def test_only_a_guard_saves_a_capture_that_races_an_overflow():
    phase = np.arange(-40, 41)
    ticks = 2 * WRAP * np.arange(1, len(phase) + 1) + phase
    sent = spikes_at(ticks / CLOCK)
    guarded = through(sent, interrupt_latency=1e-6).spikes
    assert np.rint(guarded.time * CLOCK).tolist() == ticks.tolist()
    unguarded = through(sent, interrupt_latency=1e-6, overflow_guard=False).spikes
    racing = (phase >= 0) & (phase < 16)
    assert np.isin(ticks, np.rint(unguarded.time * CLOCK)).tolist() == (~racing).tolist()
    assert set(np.rint(unguarded.time * CLOCK)) - set(ticks) <= set(ticks[racing] - WRAP)


@pytest.mark.parametrize(
    ("policy", "kept", "gaps"),
    [("flagged", [9], 1), ("silent", [9], 0), ("counted", [], 1), ("fifo", range(8), 1)],
)
def test_ten_edges_before_one_read(policy, kept, gaps):
    crowd = 2000 + 4 * np.arange(10)
    sent = spikes_at(np.r_[1000, crowd, 9000] / CLOCK)
    result = through(sent, interrupt_latency=5e-6, overcapture=policy)
    assert np.rint(result.spikes.time * CLOCK).tolist() == [1000, *crowd[list(kept)], 9000]
    assert result.statistics.lost_spikes == result.statistics.dropped_on_board == gaps * (10 - len(kept))
    assert len(result.spikes.gaps) == gaps


def test_a_loss_on_one_channel_is_covered_when_another_fires_in_the_same_tick():
    sent = Spikes(np.array([100, 100, 101, 900]) / CLOCK, [0, 1, 1, 0], [1, 1, 1, 1])
    result = through(sent, interrupt_latency=1e-6)
    assert np.rint(result.spikes.time * CLOCK).tolist() == [101, 900]
    assert result.statistics.lost_spikes == 2
    assert missing_outside_gaps(sent, result.spikes) == 0


def test_the_uart_limits_throughput_and_every_drop_is_counted():
    sent = spikes_at(0.001 + np.arange(10_000) * 1e-4)
    board = McuSettings(baud=115_200, queue_depth=64)
    stream = list(mcu_stream([sent], board, seed=1))
    for earlier, later in pairwise(stream):
        assert later.time - earlier.time >= len(later.data) * 10 / 115_200 * (1 - 1e-9)
    result = transmit(sent, board, duration=0, seed=1)
    assert 11_520 / 4.5 < len(result.spikes) < 11_520 / 3
    assert result.statistics.lost_spikes == result.statistics.dropped_on_board == 10_000 - len(result.spikes)
    assert missing_outside_gaps(sent, result.spikes) == 0
    assert result.statistics.load > 0.9


@pytest.mark.parametrize("rate", [2000, 20_000])
def test_baud_needed_is_enough_and_not_much_more(rate):
    sent = spikes_at(0.001 + np.arange(2 * rate) / rate)
    assert through(sent, baud=round(1.01 * baud_needed(rate)), queue_depth=128).statistics.lost_spikes == 0
    assert through(sent, baud=round(0.8 * baud_needed(rate)), queue_depth=128).statistics.lost_spikes > 0


def test_a_day_of_silence_wraps_every_counter_and_costs_no_accuracy():
    offsets = np.cumsum(np.random.default_rng(0).uniform(30e-6, 90e-6, 100))
    result = through(spikes_at(np.r_[offsets, 86_400 + offsets]))
    assert result.statistics.frames > 2 * WRAP and result.statistics.problems() == []
    np.testing.assert_allclose(
        result.spikes.time[100:] - 86_400, result.spikes.time[:100], atol=2e-11, rtol=0
    )


@pytest.mark.parametrize(("clock", "scale"), [(1e3, 1.0), (1e12, 1e-9)])
def test_other_time_scales(clock, scale):
    sent = spikes_at(scale * np.cumsum(np.random.default_rng(0).uniform(0.01, 3, 200)))
    assert np.abs(through(sent, clock=clock).spikes.time - sent.time).max() <= 0.5001 / clock


@given(st.lists(st.integers(0, 120), max_size=6))
def test_the_bytes_do_not_depend_on_how_the_edges_are_batched(cuts):
    sent = spikes_at(0.001 + np.cumsum(np.random.default_rng(0).exponential(1, 120) ** 4 * 1e-4))
    board = McuSettings(profile="atmega328p", jitter=1e-6)
    bounds = pairwise([0, *sorted(cuts), 120])
    batches = [Spikes(sent.time[a:b], sent.channel[a:b], sent.polarity[a:b]) for a, b in bounds]
    assert list(mcu_stream(batches, board, seed=1)) == list(mcu_stream([sent], board, seed=1))


def test_a_slow_clock_never_overfills_a_frame():
    times = (0.01 + 5e-4 * np.arange(6)[:, None] + 1e-5 * np.arange(7)).ravel()
    sent = spikes_at(times.repeat(8), np.tile(np.arange(8), len(times)))
    statistics = through(sent, clock=2000, overcapture="fifo").statistics
    assert statistics.spikes >= 2 * 56
    assert statistics.lost_spikes == statistics.dropped_on_board == len(sent) - statistics.spikes
