"""`temloop emulate` and `temloop listen` as processes of their own, and live decoding against files."""

import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from tem_firmware.port import PtyPort, serve
from temloop.bench import spice
from temloop.bench.disturbance import expected_machine
from temloop.bench.mcu import mcu_stream, transmit
from temloop.bench.trial import record
from temloop.commands.emulate import emulate
from temloop.commands.listen import listen
from temloop.decoder import Decoder, decode
from temloop.files.tables import format_events
from temloop.link.receiver import Receiver
from temloop.link.sources import read_spikes
from temloop.model.records import DecodedEvents, Spikes
from temloop.scenario import load_scenario
from tests.host.machines import quiet

SCENARIO = load_scenario("rc-espline")
SETUP = expected_machine(SCENARIO), SCENARIO.signal
T = SCENARIO.machine.time_scale


@pytest.fixture(scope="module")
def take():
    return record(SCENARIO, "test", None, seed=0, port=False)


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, "-m", "temloop", *arguments], cwd=tmp_path, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_two_processes_give_the_events_of_the_recording(tmp_path, start, take):
    listener = start("listen", "port", "--scenario", "rc-espline", "--record", "raw.bin", "--wait", "200")
    assert any("no such port" in line for line in listener.stderr)
    emulator = start("emulate", "rc-espline", "--link", "port")
    table, messages = listener.communicate(timeout=200)
    assert (listener.returncode, emulator.wait(60)) == (0, 0)
    events = decode(read_spikes(tmp_path / "raw.bin"), *SETUP)
    assert table == format_events(events)
    assert np.abs(events.time - take.stimulus.events.time).max() < 2e-4 * T
    assert f"{len(events)} events, 0 lost" in messages
    assert re.findall(r"warning: (\w+)", messages) == ["drift", "hum"]  # the example has both
    assert float(re.search(r"hum at ([\d.]+)", messages)[1]) == pytest.approx(50, abs=1)
    assert not (tmp_path / "port").is_symlink()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_recording_survives_the_listeners_end(tmp_path, start, ending):
    (tmp_path / "spikes.csv").write_text("time,channel,polarity\n0.01,0,1\n0.02,0,-1\n500,0,1\n")
    emulator = start("emulate", "spikes.csv", "--link", "port")
    assert "waiting for a reader" in emulator.stderr.readline()
    listener = start("listen", "port", "--record", "raw.bin")
    assert [listener.stdout.readline() for _ in range(3)] == [
        "time,channel,polarity\n",
        "0.01,0,1\n",
        "0.02,0,-1\n",
    ]
    listener.send_signal(ending)
    assert "Traceback" not in listener.communicate(timeout=60)[1]
    assert read_spikes(tmp_path / "raw.bin").time.tolist() == [0.01, 0.02]
    emulator.terminate()
    emulator.wait(60)
    assert not (tmp_path / "port").is_symlink()


@pytest.mark.parametrize(("hummed", "wait"), [(False, 0.045), (True, 0.25)])
def test_the_last_event_is_given_though_only_heartbeats_follow(tmp_path, take, hummed, wait):
    """Where hum is expected, a stream's first events also wait for ten cycles of it."""
    machine = replace(SETUP[0], validity=replace(SETUP[0].validity, hummed=hummed))
    last_spike = take.simulation.spikes.time[-1]
    stream = mcu_stream([take.simulation.spikes], SCENARIO.board, duration=10, seed=0)
    soon_after = [sent for sent in stream if sent.time < last_spike + wait]
    count, notices = 0, []
    with closing(PtyPort(tmp_path / "port")) as port, ThreadPoolExecutor() as pool:
        pool.submit(lambda: (port.wait_for_reader(), serve(port, soon_after)))
        with closing(
            listen(str(tmp_path / "port"), decoder=Decoder(machine, SETUP[1]), notify=notices.append)
        ) as updates:
            for update in updates:
                count += len(update.events)
                if count == len(take.stimulus.events) or (notices and not update.spikes):
                    break
    assert count == len(take.stimulus.events)


@pytest.mark.parametrize("size", [1, 97, 1000])
def test_chunking_changes_no_event_even_round_a_gap(take, size):
    data = take.capture.data[:800] + take.capture.data[810:]

    def events(cuts):
        receiver, decoder = Receiver(), Decoder(*SETUP)
        batches = [batch for first, stop in pairwise(cuts) for batch in receiver.feed(data[first:stop])]
        return DecodedEvents.join([*map(decoder.feed, batches + receiver.finish()), decoder.finish()])

    whole = events([0, len(data)])
    assert "gap" in whole.status
    assert format_events(events(range(0, len(data) + size, size))) == format_events(whole)


def test_events_are_as_accurate_after_24_hours():
    scenario = quiet("rc-espline")
    take = record(scenario, "test", None, seed=0, port=False)
    spikes, truth = take.simulation.spikes, take.stimulus.events

    def errors(delay):
        late = Spikes(spikes.time + delay, spikes.channel, spikes.polarity, until=spikes.until + delay)
        events = decode(
            transmit(late, SCENARIO.board, duration=0, seed=0).spikes, scenario.machine, scenario.signal
        )
        assert set(events.status) == {"ok"}
        return np.c_[(events.time - delay - truth.time) / T, events.amplitude / truth.amplitude - 1]

    assert np.abs(errors(86_400) - errors(0)).max() < 1e-6


def test_spikes_reach_the_port_while_ngspice_runs(tmp_path, monkeypatch):
    real_stream, heard, simulated, arrived = spice.stream, [], [], threading.Event()

    def stream_that_waits_for_the_listener(*arguments, **options):
        for batch in real_stream(*arguments, **options):
            simulated.append(batch)
            yield batch
            if batch.until > 0.013:  # a frame has filled by now, and two events are still to come
                assert arrived.wait(60)

    monkeypatch.setattr(spice, "stream", stream_that_waits_for_the_listener)
    scenario = SCENARIO.with_values({"stimulus.count": 5, "stimulus.amplitude": [4, 4.5]})
    with ThreadPoolExecutor() as pool:
        playing = pool.submit(emulate, scenario, tmp_path / "port", engine="spice")
        for update in listen(str(tmp_path / "port"), wait=120):
            heard += update.spikes
            if update.statistics.spikes and not arrived.is_set():
                simulated_by_then = sum(map(len, simulated))
                arrived.set()
        playing.result()
    assert simulated_by_then < sum(map(len, simulated)) == sum(map(len, heard))
