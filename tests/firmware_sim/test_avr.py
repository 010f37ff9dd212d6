"""The C firmware, built with avr-gcc and run in simavr, against the emulator and the unchanged host."""

import shutil
import subprocess

import numpy as np
import pytest

from benchmarks.firmware import SOURCE, UNO, build, run_firmware, spikes_at, steady
from tem_firmware.protocol import FrameParser
from tem_firmware.records import Transmission
from temloop.bench.engines import board_for
from temloop.bench.mcu import cross_pty, receive, transmit
from temloop.bench.trial import record
from temloop.decoder import decode
from temloop.link.receiver import Receiver
from temloop.model.records import Spikes
from temloop.scenario import load_scenario

WRAP = 1 << 16


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if subprocess.run(["make", "-s", "-C", SOURCE, "tools"], capture_output=True).returncode:
        verdict = pytest.fail if shutil.which("apt-get") else pytest.skip
        verdict("needs avr-gcc and simavr: apt-get install gcc-avr avr-libc libsimavr-dev libelf-dev")
    build(path := tmp_path_factory.mktemp("avr"))
    return path


def ticks(spikes):
    return np.rint(spikes.time * UNO.clock).astype(int)


def assert_agrees_with_emulator(folder, sent, stop):
    firmware = receive(cross_pty([Transmission(0, run_firmware(folder, sent, stop=stop))], round(UNO.baud)))
    emulator = transmit(sent, UNO, duration=stop, seed=0)
    assert firmware.statistics.problems() == []
    assert len(firmware.spikes) == len(emulator.spikes) == len(sent)
    difference = ticks(firmware.spikes) - ticks(emulator.spikes)
    assert np.ptp(difference) <= 1 and abs(difference[0]) <= 4
    assert firmware.spikes.polarity.tolist() == sent.polarity.tolist()
    return firmware, emulator


def assert_right_or_in_a_gap(sent, result):
    got = np.isin(ticks(sent), ticks(result.spikes))
    assert ticks(result.spikes).tolist() == ticks(sent)[got].tolist()
    assert result.spikes.polarity.tolist() == sent.polarity[got].tolist()
    missing, gaps = ticks(sent)[~got, None] / UNO.clock, result.spikes.gaps
    assert ((gaps[:, 0] < missing) & (missing < gaps[:, 1])).any(axis=1).all()
    assert result.statistics.lost_spikes == result.statistics.dropped_on_board == len(missing)
    return len(missing)


def test_edges_swept_cycle_by_cycle_across_an_overflow(folder):
    phase = np.arange(-200, 201)  # wider than the capture interrupt is long
    sent = spikes_at((WRAP * np.arange(1, len(phase) + 1) + phase) / UNO.clock)
    firmware, _ = assert_agrees_with_emulator(folder, sent, sent.time[-1] + 0.001)
    assert (ticks(firmware.spikes) % WRAP).tolist() == (phase % WRAP).tolist()


def test_a_long_silence_has_the_emulators_heartbeats(folder):
    firmware, emulator = assert_agrees_with_emulator(folder, spikes_at(np.array([0.001, 2.5])), 2.6)
    assert abs(firmware.statistics.frames - emulator.statistics.frames) <= 2


def test_the_profiles_rate_is_the_firmwares_limit(folder):
    count = round(2 * UNO.max_rate)
    lossless = steady(UNO.max_rate, count)
    assert assert_right_or_in_a_gap(lossless, receive(run_firmware(folder, lossless, stop=2.01))) == 0
    assert transmit(lossless, UNO, duration=0, seed=0).statistics.lost_spikes == 0
    too_fast = steady(1.03 * UNO.max_rate, count)
    assert assert_right_or_in_a_gap(too_fast, receive(run_firmware(folder, too_fast, stop=2.01))) > 0
    assert transmit(too_fast, UNO, duration=0, seed=0).statistics.lost_spikes > 0


def test_a_second_edge_at_any_distance_never_gives_a_wrong_time_or_polarity(folder):
    distance = np.arange(1, 400)
    first = 10_007 * np.arange(1, len(distance) + 1)
    times = np.c_[first, first + distance].ravel() / UNO.clock
    sent = Spikes(times, np.zeros(len(times), int), np.tile([1, -1, -1, 1], len(distance))[: len(times)])
    lost = assert_right_or_in_a_gap(sent, receive(run_firmware(folder, sent, stop=0.26)))
    assert 0 < lost < len(sent) / 2


def test_the_clock_survives_a_storm_of_edges_longer_than_its_wrap(folder):
    storm = 0.002 + np.cumsum(np.random.default_rng(0).uniform(0.2e-6, 9e-6, 8000))
    sent = spikes_at(np.r_[0.001, storm, 0.08, 0.09])
    result = receive(run_firmware(folder, sent, stop=0.1))
    assert assert_right_or_in_a_gap(sent, result) > 7000
    assert ticks(result.spikes)[-2:].tolist() == [1_280_000, 1_440_000]


def test_each_boot_has_a_new_number(folder):
    data = run_firmware(folder, spikes_at(np.arange(1, 100) * 1e-3), stop=0.1, reset=0.0505)
    receiver = Receiver()
    before, after = receiver.feed(data)
    assert after.restarted and 0 < after.time[0] < 0.002 and len(before) >= 40
    assert len({frame.boot for frame in FrameParser().feed(data) if frame}) == 2


def test_edges_from_ngspice_reach_the_host_as_the_same_events(folder):
    scenario = load_scenario("rc-espline").with_values({"stimulus.count": 4})
    take = record(scenario, "test", board_for(scenario, "spice", seed=1), seed=1, port=False)
    sent = take.simulation.spikes
    assert len(sent) > 80
    firmware, emulator = assert_agrees_with_emulator(folder, sent, take.stimulus.duration)
    ours, theirs = (decode(each.spikes, scenario.machine, scenario.signal) for each in (firmware, emulator))
    assert len(ours) == len(theirs) >= 4
    np.testing.assert_allclose(ours.time, theirs.time - UNO.synchroniser_delay, atol=1 / UNO.clock, rtol=0)
