"""`listen` on real ptys and sockets, with the emulator in a thread."""

import math
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from tem_firmware.port import PtyPort, SocketPort, serve
from tem_firmware.records import Transmission
from temloop.bench.mcu import mcu_stream
from temloop.commands.emulate import emulate
from temloop.commands.listen import listen
from temloop.files.tables import format_spikes
from temloop.link import connection
from temloop.link.port import SerialReader
from temloop.link.sources import read_spikes
from temloop.model.errors import InputError, TemloopError
from temloop.model.records import Spikes
from temloop.scenario.mcu import McuSettings

SENT = Spikes(np.arange(1, 2001) * 1600 / 16e6, np.zeros(2000), np.tile([1, -1], 1000))
STREAM = list(mcu_stream([SENT], McuSettings(), seed=0))


@pytest.fixture
def table(tmp_path):
    (path := tmp_path / "spikes.csv").write_text(format_spikes(SENT))
    return path


@pytest.fixture
def background():
    with ThreadPoolExecutor() as pool:
        started = []
        yield lambda *args, **options: started.append(pool.submit(*args, **options))
        for each in started:
            each.result()


def start_emulator(background, source, link, **options):
    notices = queue.Queue()
    background(emulate, source, link, speed=math.inf, notify=notices.put, **options)
    return notices.get(timeout=60).split()[-1]


def play(port, stream, speed=math.inf):
    with closing(port):
        port.wait_for_reader()
        serve(port, stream, speed=speed)


def heard(updates):
    return Spikes.join(batch for update in updates for batch in update.spikes)


@pytest.fixture(params=["pty", "socket"])
def link(request, tmp_path):
    return tmp_path / "port" if request.param == "pty" else "socket://127.0.0.1:0"


def test_everything_arrives_and_is_recorded(tmp_path, table, background, link):
    port = start_emulator(background, table, link)
    spikes = heard(listen(port, record=tmp_path / "raw.bin", notify=pytest.fail))
    assert spikes.time.tolist() == SENT.time.tolist() and len(spikes.gaps) == 0
    assert (tmp_path / "raw.bin").read_bytes() == b"".join(sent.data for sent in STREAM)


def test_the_listener_may_start_first(tmp_path, table, background):
    def on_missing_port(sentence):
        assert "no such port" in sentence
        background(emulate, table, tmp_path / "port", speed=math.inf)

    assert len(heard(listen(str(tmp_path / "port"), notify=on_missing_port))) == len(SENT)


def test_a_recording_is_replayed_byte_for_byte(tmp_path, background):
    data = b"boot\0\0text" + b"".join(sent.data for sent in STREAM[:5] + STREAM[6:])
    (tmp_path / "first.bin").write_bytes(data)
    port = start_emulator(background, tmp_path / "first.bin", tmp_path / "port")
    assert len(heard(listen(port, record=tmp_path / "second.bin")).gaps) == 1
    assert (tmp_path / "second.bin").read_bytes() == data


def test_a_replugged_board_is_found_again(table, background, link):
    port, notices = start_emulator(background, table, link, faults=["unplug@0.05"]), []
    updates = list(listen(port, notify=notices.append))
    spikes = heard(updates)
    ((start, end),) = spikes.gaps
    in_gap = (start < SENT.time) & (end > SENT.time)
    assert spikes.time.tolist() == SENT.time[~in_gap].tolist()
    assert updates[-1].statistics.lost_spikes == in_gap.sum() > 0
    assert "closed before" in notices[0] and "is back" in notices[1]


def test_a_reset_is_told_at_once(tmp_path, table, background):
    port, notices = start_emulator(background, table, tmp_path / "port", faults=["reset@0.1"]), []
    assert list(listen(port, notify=notices.append))[-1].statistics.restarts == 1
    assert "was reset" in notices[0]


def test_a_board_that_stays_away_fails_after_giving_its_spikes(tmp_path, background):
    background(play, PtyPort(tmp_path / "port"), STREAM[:3])
    updates = []
    with pytest.raises(TemloopError, match="didn't return"):
        updates.extend(listen(str(tmp_path / "port"), wait=0))
    assert len(heard(updates)) == 128 and heard(updates).gaps[-1, 1] == math.inf


def test_stopping_keeps_what_has_come(tmp_path):
    stop, updates = threading.Event(), []
    with closing(PtyPort(tmp_path / "port")) as port, ThreadPoolExecutor() as pool:
        served = pool.submit(lambda: (port.wait_for_reader(), serve(port, STREAM[:3])))
        for update in listen(str(tmp_path / "port"), record=tmp_path / "raw.bin", stop=stop):
            updates.append(update)
            if update.statistics.spikes == 128:
                stop.set()
        served.result()
    assert (
        heard(updates).time.tolist()
        == read_spikes(tmp_path / "raw.bin").time.tolist()
        == SENT.time[:128].tolist()
    )


def test_a_wrong_baud_rate_is_named_when_the_port_closes(tmp_path, table, background):
    port = start_emulator(background, table, tmp_path / "port", faults=["wrong-baud"])
    with pytest.raises(InputError, match=r"at 9600 baud .* --baud"):
        list(listen(port, baud=9600))


def test_a_wrong_baud_rate_is_named_while_the_noise_goes_on(tmp_path, background, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.1)
    done = threading.Event()
    noise = (Transmission(0, b"\xf8\0\x80") for _ in iter(lambda: done.wait(0.02), True))
    background(play, PtyPort(tmp_path / "port"), noise)
    try:
        with pytest.raises(InputError, match="--baud"):
            list(listen(str(tmp_path / "port")))
    finally:
        done.set()


def test_a_silent_port_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.1)
    stop, notices = threading.Event(), []
    with closing(PtyPort(tmp_path / "port")):
        list(
            listen(str(tmp_path / "port"), notify=lambda text: (notices.append(text), stop.set()), stop=stop)
        )
    assert "not even a heartbeat" in notices[0]


def test_a_busy_port(tmp_path):
    name = str(tmp_path / "port")
    with (
        closing(PtyPort(tmp_path / "port")),
        closing(SerialReader(name, 9600)),
        pytest.raises(InputError, match="is busy"),
    ):
        list(listen(name))


@pytest.mark.parametrize(
    ("port", "advice"),
    [
        ("gone", "no such port. Plug"),
        ("spikes.csv", "temloop decode"),
        ("nonsense://x", "socket://"),
        (".", "COM3"),
    ],
)
def test_what_is_no_port_gets_advice_and_leaves_no_recording(tmp_path, table, monkeypatch, port, advice):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=advice):
        list(listen(port, wait=0, record="raw.bin"))
    assert not (tmp_path / "raw.bin").exists()


def test_a_socket_that_nobody_serves():
    server = SocketPort(0)
    server.close()
    with pytest.raises(InputError, match="nothing is serving"):
        list(listen(server.url, wait=0))


def test_a_recording_is_never_overwritten(tmp_path):
    (tmp_path / "raw.bin").write_bytes(b"precious")
    with pytest.raises(InputError, match="never overwritten"):
        list(listen(str(tmp_path / "port"), record=tmp_path / "raw.bin"))
    assert (tmp_path / "raw.bin").read_bytes() == b"precious"
