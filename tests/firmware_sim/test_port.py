import os
import select
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tem_firmware.port import PtyPort, SocketPort, serve
from tem_firmware.records import Transmission
from temloop import InputError
from temloop.bench.mcu import cross_pty
from temloop.link.port import SocketReader


def test_every_byte_value_crosses_the_pty_well_past_its_buffer():
    data = bytes(range(256)) * 1000
    assert cross_pty([Transmission(0, data)], 1_000_000) == data


def test_a_late_plain_reader_gets_everything_at_the_boards_pace(tmp_path):
    def play(port):
        with closing(port):
            port.wait_for_reader()
            serve(port, [Transmission(0.0, b"one\r"), Transmission(0.6, b"\x11two")], speed=2)

    with ThreadPoolExecutor() as pool:
        playing = pool.submit(play, PtyPort(tmp_path / "port"))
        time.sleep(0.1)
        start, received = time.monotonic(), b""
        reader = os.open(tmp_path / "port", os.O_RDONLY | os.O_NOCTTY)
        while len(received) < 8 and select.select([reader], [], [], 20)[0]:
            received += os.read(reader, 100)
        assert time.monotonic() - start >= 0.3
        os.close(reader)
        playing.result()
    assert received == b"one\r\x11two"
    assert not (tmp_path / "port").is_symlink()


def test_bytes_are_thrown_away_while_nobody_reads(tmp_path):
    with closing(PtyPort(tmp_path / "port")) as port:
        serve(port, [Transmission(0, b"x" * 1_000_000)])
        reader = os.open(tmp_path / "port", os.O_RDONLY | os.O_NOCTTY)
        port.write(b"y")
        assert os.read(reader, 100) == b"y"
        os.close(reader)


def test_only_a_dead_emulators_link_is_replaced(tmp_path):
    (tmp_path / "file").write_text("notes")
    (tmp_path / "shortcut").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "dead").symlink_to("/dev/pts/999999")
    with closing(PtyPort(tmp_path / "dead")):
        assert (tmp_path / "dead").is_char_device()
        for name in ("file", "shortcut", "dead"):
            with pytest.raises(FileExistsError):
                PtyPort(tmp_path / name)
    assert (tmp_path / "file").read_text() == "notes"


def test_a_sockets_second_reader_is_told_that_it_is_busy_until_the_first_has_left():
    with closing(SocketPort(0)) as port:
        with closing(SocketReader(port.url)) as first:
            port.write(b"a")
            with closing(SocketReader(port.url)) as second, pytest.raises(InputError, match="is busy"):
                port.write(b"b")
                second.read()
            assert first.read() == b"ab"
        with closing(SocketReader(port.url)) as third:
            port.write(b"c")
            assert third.read() == b"c"
