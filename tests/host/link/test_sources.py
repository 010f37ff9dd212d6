import math
from pathlib import Path

import numpy as np
import pytest

from temloop.link.sources import iter_spikes, read_spikes
from temloop.model.errors import InputError

SAMPLE = Path(__file__).parents[2] / "samples" / "recording-v1.bin"
ROWS = [(0.001, 0, 1), (0.0010625, 0, -1), (0.0010625, 3, 1), (0.05, 1, -1), (1.5, 0, 1)]
TABLE = "time,channel,polarity\n" + "".join(f"{t},{c},{p}\n" for t, c, p in ROWS)


def rows(spikes):
    return list(zip(spikes.time, spikes.channel, spikes.polarity, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.read_bytes(),
        b"boot text\r\n" * 9000 + SAMPLE.read_bytes(),
        TABLE.encode(),
        TABLE.encode("utf-16"),
    ],
    ids=["recording", "after boot text", "table", "table with zero bytes"],
)
def test_content_and_not_the_name_tells_a_recording_from_a_table(tmp_path, content):
    (path := tmp_path / "spikes.dat").write_bytes(content)
    assert rows(read_spikes(path, warn=pytest.fail)) == ROWS


def test_a_recording_cut_anywhere_opens_up_to_its_last_whole_frame(tmp_path):
    data, counts = SAMPLE.read_bytes(), set()
    for size in range(41, len(data), 7):
        (path := tmp_path / "cut.bin").write_bytes(data[:size])
        warnings = []
        spikes = read_spikes(path, warn=warnings.append)
        assert rows(spikes) == ROWS[: len(spikes)]
        assert spikes.gaps[0, 1] == math.inf and "no end mark" in warnings[0]
        assert len(spikes) == len(ROWS) or spikes.gaps[0, 0] < ROWS[len(spikes)][0]
        counts.add(len(spikes))
    assert counts == {0, 3, 4, 5}


def test_a_reset_is_told_and_splits_the_stream(tmp_path):
    (path := tmp_path / "twice.bin").write_bytes(SAMPLE.read_bytes() * 2)
    warnings = []
    assert [batch.restarted for batch in iter_spikes(path, warn=warnings.append)] == [False, True]
    assert "resets: 1" in warnings[0]
    with pytest.raises(InputError, match=r"twice\.bin: the board was reset"):
        read_spikes(path)


def test_noise_is_blamed_on_the_baud_rate(tmp_path):
    (path := tmp_path / "noise.bin").write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(InputError, match=r"noise\.bin: .* --baud"):
        read_spikes(path)


def test_a_channel_that_the_machine_lacks_is_refused():
    with pytest.raises(InputError, match="channel 3"):
        read_spikes(SAMPLE, channels=3)
