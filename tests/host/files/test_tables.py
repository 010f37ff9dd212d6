import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from temloop import read_spikes
from temloop.files import text
from temloop.files.spike_lists import iter_spike_table
from temloop.files.tables import format_events, format_spikes, read_events
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents, Events, Spikes

HEADER = "time,channel,polarity\n"
CLEAN = HEADER + "0.25,0,1\n0.25,1,-1\n1.5,0,-1\n"


def read(path, **options):
    return Spikes.join(iter_spike_table(path, **options))


def rows(spikes):
    return list(zip(spikes.time.tolist(), spikes.channel.tolist(), spikes.polarity.tolist(), strict=True))


@pytest.fixture(params=[text.CHUNK_BYTES, 32], ids=["whole", "in small chunks"])
def any_chunks(request, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", request.param)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",,\n") + ",,,,\n",
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-", "−"),
        CLEAN.upper(),
        "# " + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Board 3: time channel polarity\n\n" + CLEAN,
        HEADER + '"0,25",0,1\n"0,25",1,-1\n"1,5",0,-1\n',
        '"time","channel","polarity"\n"0.25","0","+1"\n"2.5E-01","1.0","-1"\n"1.5","0","-1.00"\n',
        ',Polarity,Time (ms),note,Channel\n0,1,250,"a, b",0\n1,-1,250,#2,1\n2,-1,1500,,0\n',
        CLEAN.replace(HEADER, HEADER + "-,-,-\n"),
        HEADER + "(µs),,\n250000,0,1\n250000,1,-1\n1500000,0,-1\n",
        HEADER + "0.25,0,1\n# gap in my notes\n#0.3,0,1\n\n0.25,1,-1\n1.5,0,-1\n",
    ],
)
def test_a_spike_table_reads_the_same_however_it_was_saved(save, saved):
    assert rows(read(save(saved))) == [(0.25, 0, 1), (0.25, 1, -1), (1.5, 0, -1)]


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.25,0,1", "time 1.25 is earlier"),
        ("NaN,0,1", "nan under time is not a finite number"),
        ("1e999,0,1", "inf under time"),
        ("#N/A,0,1", "'#N/A' under time is not a plain number"),
        ("#####,0,1", "'#####' under time"),
        ("2_0,0,1", "'2_0' under time"),
        ("2,2,1", "channel 2 is unknown; the machine has channels 0 to 1"),
        ("2,-1,1", "channel -1 is unknown"),
        ("2,0.5,1", "channel 0.5 is unknown"),
        ("2,0,0", "polarity 0 stands beside -1 and 1"),
        ("2,0", "has no value under polarity"),
        (",0,1", "has no value under time"),
        ("2,1,1,1", "has 4 cells"),
        ('"2,5",0,1', "'2,5' under time mixes up"),
        ("1.5,0,-1", "this channel already has a spike at time 1.5"),
        ("# gap 2", "a gap is written"),
        ("# gap 3 2", "a gap is written"),
        ("# gap 1 2", "this gap starts before the spike above it"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(save, row, message):
    with pytest.raises(InputError, match=f"file.csv, line 5: {message}"):
        read(save(f"{CLEAN}{row}\n9,0,1\n"), channels=2)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("", "is empty"),
        ("0.25,0,1\n", "has no header"),
        ("time,amplitude\n1,2\n", "line 1: .* has no channel or polarity column"),
        ("time,time,channel,polarity\n", "two columns are headed 'time'"),
        ("time (ticks),channel,polarity\n", "'ticks' is not a unit of time"),
        ("time_ticks,channel,polarity\n", "has no time column"),
        ("time;channel;polarity\n0,5;0;1\n1.250;0;1\n", "line 3: .* mixes up"),
        ("time\tchannel\tpolarity\n1,250\t0\t1\n", "line 2: .* decimals or thousands"),
    ],
)
def test_a_table_that_is_unclear_is_refused(save, saved, message):
    with pytest.raises(InputError, match=message):
        read(save(saved))


def test_a_header_alone_is_an_empty_table(save):
    assert [len(batch) for batch in iter_spike_table(save(HEADER))] == [0]
    assert len(read_events(save("time,amplitude"))) == 0


@settings(max_examples=40)
@given(st.lists(st.floats(-1e12, 1e12), unique=True, max_size=30), st.sampled_from(["", "\n\n# note\n"]))
def test_times_come_back_bit_for_bit_from_clean_and_untidy_files(times, clutter):
    spikes = Spikes(sorted(times), [0] * len(times), [1] * len(times))
    content = [(format_spikes(spikes) + clutter).encode()]
    assert rows(read("file", content=content)) == rows(spikes)


def test_gaps_and_restarts_are_comment_lines_in_their_place():
    spikes = Spikes([1.0, 3.0], [0, 0], [1, -1], gaps=[[3, math.inf], [-math.inf, 1], [1, 2]], restarted=True)
    assert format_spikes(spikes) == HEADER + (
        "# restart\n# gap -inf 1.0\n1.0,0,1\n# gap 1.0 2.0\n3.0,0,-1\n# gap 3.0 inf\n"
    )


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize("resaved", [False, True])
def test_gaps_and_restarts_come_back_in_time(save, resaved):
    time = np.arange(20.0)
    before = Spikes(time, [0] * 20, [1] * 20, gaps=[[-math.inf, 0], [4.5, 5], [11, 12], [19, math.inf]])
    after = Spikes([0.5], [0], [-1], restarted=True)
    saved = format_spikes(before) + format_spikes(after, header=False)
    batches = list(iter_spike_table(save(saved.replace("\n", ",,\r\n") if resaved else saved)))

    [restart] = [at for at, batch in enumerate(batches) if batch.restarted]
    assert rows(Spikes.join(batches[restart:])) == rows(after)
    assert rows(Spikes.join(batches[:restart])) == rows(before)
    assert Spikes.join(batches[:restart]).gaps.tolist() == before.gaps.tolist()
    for at in range(1, restart):
        passed = Spikes.join(batches[:at]).time.max(initial=-math.inf)
        assert (batches[at].gaps[:, 0] >= passed).all()


def test_a_long_table_is_read_lazily_and_its_short_last_batch_keeps_the_tick(monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 64)
    time = np.cumsum(np.random.default_rng(0).integers(500, 5000, 1002)) / 84e6
    first, last = (Spikes(part, [0] * len(part), [1] * len(part)) for part in np.split(time, [1000]))
    content = iter([format_spikes(first).encode(), format_spikes(last, header=False).encode()])
    batches = iter_spike_table("file", content=content)
    assert len(next(batches)) == 1000
    assert content.__length_hint__() == 1
    assert next(batches).tick == pytest.approx(1 / 84e6)


def test_events_are_written_in_full_and_read_back(save):
    decoded = DecodedEvents([0.1 + 0.2, 2], [-1 / 3, 4], [1e-9, math.nan], [0.5, math.inf], ["ok", "misfit"])
    assert format_events(decoded) == (
        "time,amplitude,time_std,amplitude_std,status\n"
        "0.30000000000000004,-0.3333333333333333,1e-09,0.5,ok\n2.0,4.0,nan,inf,misfit\n"
    )
    events = read_events(save(format_events(decoded)))
    assert (events.time.tolist(), events.amplitude.tolist()) == ([0.1 + 0.2, 2], [-1 / 3, 4])
    assert format_events(Events([1], [2])) == "time,amplitude\n1.0,2.0\n"


def test_the_stored_samples_still_read():
    samples = Path(__file__).parents[2] / "samples"
    before, after = iter_spike_table(samples / "spikes.csv")
    assert (rows(before), before.gaps.tolist()) == ([(0.001, 0, 1), (0.0025, 1, -1)], [[0.001, 0.002]])
    assert (rows(after), after.restarted) == ([(6.25e-8, 0, 1)], True)
    assert read_events(samples / "events.csv").amplitude.tolist() == [2.5]


def test_events_take_the_units_of_their_headings(save):
    events = read_events(save("Time [ms];Amplitude (mV)\n1,5;-250\n"))
    assert (events.time.tolist(), events.amplitude.tolist()) == ([0.0015], [-0.25])


@pytest.mark.parametrize(
    ("row", "message"), [("0.5,1", "time 0.5 is earlier"), ("2,nan", "nan under amplitude")]
)
def test_a_bad_event_is_refused_with_its_line(save, row, message):
    with pytest.raises(InputError, match=f"line 4: {message}"):
        read_events(save(f"time,amplitude\n1,1\n\n{row}\n"))


def test_a_tables_gaps_are_told_of(tmp_path):
    (path := tmp_path / "a.csv").write_text(HEADER + "0.5,0,1\n# gap 1 2\n2.5,0,1\n# gap 3 4\n")
    read_spikes(path, warn=(told := []).append)
    assert len(told) == 1 and "2 gap(s)" in told[0]
