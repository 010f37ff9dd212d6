"""One small file of each kind that benches save. The right values are those that it was written with."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest

SAVED = Path(__file__).parent / "saved"
FIVE = [1e-3, 1.3e-3, 2.1e-3, 3.4e-3, 4.7e-3]
SPIKES = {
    "sigrok_numeric_labels.csv --up 1 --down 1": ([9e-6, 11e-6], [1, -1]),
    "saleae_iso_times.csv --up 0": ([1e-3, 2.5e-3], [1, 1]),
    "saleae_hex_word.csv --up 0": ([1e-3], [1]),
    "spikes_no_channel.csv": (FIVE, [1, -1, 1, -1, 1]),
    "spikes_polarity_0_1.csv": (FIVE, [-1, 1, -1, 1, -1]),
    "time_tagger.csv --up 1 --down 2": (FIVE, [1, -1, 1, -1, 1]),
    "capture.sr --up 0 --down 1": ([50e-6, 90e-6, 130e-6, 220e-6, 310e-6], [1, -1, 1, -1, 1]),
    "times.npy --time-unit s": (FIVE, [1] * 5),
    "times.mat --time-unit s": (FIVE, [1] * 5),
}
# The count of samples, the first step and the last time.
WAVEFORMS = {
    "ngspice_print.txt": (12, 5e-9, 1.0003e-6),
    "ngspice_print_paged.txt": (141, 5e-9, 50e-6),
    "side_by_side_blocks.csv --column 10": (12, 2e-6, 22e-6),
    "siglent_two_channel.csv --column CH1": (12, 10e-6, 110e-6),
    "xyce_text_after_binary.raw": (12, 1e-6, 11e-6),
    "lecroy_sequence.csv --run 2": (6, 1e-9, 3.297e-9),
    "grouped_thousands.csv": (6, 0.5e-3, 2.5e-3),
    "labview.lvm": (12, 1e-3, 11e-3),
    "pulse.wav": (12, 1 / 48e3, 11 / 48e3),
}
REFUSED = {
    "overrange_marker.csv": "line 6: 9.9e+37 under '1' is an over-range marker",
    "lecroy_sequence.csv": "holds 2 runs",
    "spikes_no_header.csv": "has no header",
    "time_tagger.csv": "is a time tagger's list of the channels 1, 2",
    "times.npy": "--time-unit if they are spike times",
}


def table(temloop, case, folder=SAVED):
    name, *options = case.split()
    code, out, said = temloop("convert", folder / name, *options)
    assert code == 0, said
    return np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1, ndmin=2)


@pytest.mark.parametrize("case", SPIKES)
def test_spikes(temloop, case):
    time, channel, polarity = table(temloop, case).T
    assert (
        time == pytest.approx(SPIKES[case][0]) and polarity.tolist() == SPIKES[case][1] and not channel.any()
    )


@pytest.mark.parametrize("case", WAVEFORMS)
def test_waveforms(temloop, case):
    time = table(temloop, case)[:, 0]
    assert (len(time), time[1] - time[0], time[-1]) == pytest.approx(WAVEFORMS[case], rel=1e-6, abs=0)


def test_grouped_thousands_are_one_number(temloop):
    assert table(temloop, "grouped_thousands.csv")[:, 1].max() == 1.4205


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
@pytest.mark.parametrize("case", [case for case in SPIKES | WAVEFORMS if ".csv" in case or ".txt" in case])
def test_another_encoding_and_line_ending_change_nothing(temloop, tmp_path, case, encoding):
    name = case.split()[0]
    (tmp_path / name).write_text((SAVED / name).read_text("utf-8-sig"), encoding, newline="\r\n")
    assert table(temloop, case, tmp_path).tolist() == table(temloop, case).tolist()


@pytest.mark.parametrize("name", REFUSED)
def test_the_cause_is_named(temloop, name):
    code, out, said = temloop("convert", SAVED / name)
    assert (code, out) == (2, "") and REFUSED[name] in said


@pytest.mark.parametrize("name", ["spikes_no_header.csv", "time_tagger.csv"])
def test_decode_says_what_convert_says(temloop, name):
    assert temloop("decode", SAVED / name, "--scenario", "paper-stream") == temloop("convert", SAVED / name)


@pytest.mark.parametrize(
    "marker", ["-9.9E+37", "OVLD", "1.#INF", "over range", "∞", "1.7976931348623157e308"]
)
def test_no_over_range_marker_passes(temloop, tmp_path, marker):
    (tmp_path / "a.csv").write_text(f"time (s),v\n0,1\n1,2\n2,{marker}\n3,1\n4,1\n", "utf-8")
    code, _, said = temloop("convert", tmp_path / "a.csv")
    assert code == 2 and "line 4" in said and "over-range" in said


def test_a_pickle_is_never_loaded(temloop, tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"time": 1}], object))
    code, _, said = temloop("convert", tmp_path / "a.npy", "--rate", 1)
    assert code == 2 and "pickle" in said.lower()


def test_a_wfdb_record(temloop, tmp_path, monkeypatch):
    (tmp_path / "r.hea").write_text("r 1 250 3\nr.dat 16 200/mV 16 0 0 0 0 II\n")
    np.array([0, 200, -100], "<i2").tofile(tmp_path / "r.dat")
    assert table(temloop, "r.hea", tmp_path).ravel() == pytest.approx([0, 0, 0.004, 1e-3, 0.008, -5e-4])
    monkeypatch.setitem(sys.modules, "wfdb", None)
    assert "`instruments` extra" in temloop("convert", tmp_path / "r.hea")[2]


def test_a_time_taggers_other_columns_are_left_out(temloop, tmp_path):
    (tmp_path / "a.csv").write_text("Time (ns),Channel,Note\n1500,1,a\n2500,3,b\n4500,2,c\n")
    assert table(temloop, "a.csv --up 1 --down 2", tmp_path).tolist() == [[1.5e-6, 0, 1], [4.5e-6, 0, -1]]


@pytest.mark.parametrize(
    ("tags", "code", "told"),
    [("2 2", 0, ""), ("3 2", 0, "no tags on channel '1'"), ("3 4", 2, "it has 3, 4")],
)
def test_a_time_taggers_wire_may_be_silent_but_not_both(temloop, tmp_path, tags, code, told):
    rows = "".join(f"{1500 * count},{tag}\n" for count, tag in enumerate(tags.split(), 1))
    (tmp_path / "a.csv").write_text("Time (ns),Channel\n" + rows)
    ended, printed, message = temloop("convert", tmp_path / "a.csv", "--up", 1, "--down", 2)
    assert ended == code and printed.count(",0,-1") == tags.count("2")
    assert told in message and ("no tags" in message) == bool(told)


def test_the_stated_rate_can_replace_the_stamps_of_packets(temloop, tmp_path):
    rows = "".join(f"{n % 16},{n / 8},{n // 10 * 0.04 + n % 10 * 2e-5:.5f}\n" for n in range(40))
    (tmp_path / "a.csv").write_text(f"%Sample Rate = 250 Hz\nIndex,v,Timestamp (s)\n{rows}")
    assert "--rate 250 spaces" in temloop("convert", tmp_path / "a.csv", "--column", "v")[2]
    assert table(temloop, "a.csv --column v --rate 250", tmp_path)[:, 0] == pytest.approx(np.arange(40) / 250)
    assert "times of its own" in temloop("convert", tmp_path / "a.csv", "--column", "v", "--rate", 500)[2]


@pytest.mark.parametrize(
    ("text", "flags", "said"),
    [
        (
            "sender\ttime_ms\n" + "".join(f"{1 + n % 2}\t{n * n}.5\n" for n in range(12)),
            [],
            "`time` and `channel`",
        ),
        ("".join(f"{100 + 7 * n * n}\n" for n in range(12)), ["--rate", 3e4], "ticks of spikes"),
        ("sample\n2387\n4678\n5100\n9000\n", ["--rate", 3e4], "those of spikes"),
    ],
)
def test_spikes_that_pass_for_samples_are_told_of(temloop, save, text, flags, said):
    assert said in temloop("convert", save(text), *flags)[2]


def test_a_converters_counts_are_not_taken_for_spikes(temloop, save):
    code, _, said = temloop(
        "convert", save("time_ms,adc\n" + "".join(f"{10 * n + n % 2},{500 + n % 5}\n" for n in range(12)))
    )
    assert code == 0 and "spikes" not in said


@pytest.mark.parametrize(
    ("text", "flags", "values"),
    [
        ("Sample Rate,512 hertz\nLead,Lead I\nUnit,µV\n\n-13\n2.5\n7\n", [], [-13e-6, 2.5e-6, 7e-6]),
        ("Date,v\n2024-06-02 10:00:00,1\n2024-06-02 10:10:00,3\n2024-06-02 10:20:00,\n", [], [1, 3]),
        ('"Date","v (mV)"\n,-\n"10:00:00","1"\n"10:10:00","3"\n"10:20:00",""\n', [], [1e-3, 3e-3]),
        (
            '#,Date,"Temp, °C (SN 7)",Stopped\n1,05/31/24 09:00:00 AM,20.5,\n2,05/31/24 09:10:00 AM,19.5,\n'
            "3,05/31/24 09:20:00 AM,21.5,\n4,05/31/24 09:21:40 AM,,Logged\n",
            ["--column", "temp"],
            [20.5, 19.5, 21.5],
        ),
    ],
)
def test_loggers_units_and_closing_rows(temloop, save, text, flags, values):
    code, printed, said = temloop("convert", save(text), *flags)
    assert code == 0, said
    assert np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1)[:, 1] == pytest.approx(values)


def test_values_that_may_be_counts_or_a_header_are_told_of(temloop, save):
    counts = save("Vertical Scale,0.5\nSampling Period,1e-6\nWaveform Data,\n-2,\n4,\n3,\n")
    assert "vertical scale is not applied" in temloop("convert", counts)[2]
    assert "dwarfs the others" in temloop("convert", save("1714557600\n64\n0.5\n-2.5\n"), "--rate", 64)[2]


def test_spike_times_in_a_matrixs_column(temloop, tmp_path):
    np.save(tmp_path / "a.npy", [[1, 32.5], [0, 92.5], [2, 101.0], [1, 150.0]])
    found = table(temloop, "a.npy --column 1 --time-unit ms", tmp_path)
    assert found[:, 0] == pytest.approx([0.0325, 0.0925, 0.101, 0.15])


def test_a_channels_letter_is_no_unit_of_time(temloop, tmp_path):
    (tmp_path / "a.csv").write_text("Time (s),Channel H,I\n0,2.5,1\n1,3.5,2\n2,0.5,1\n3,1.5,4\n")
    assert table(temloop, "a.csv --column I", tmp_path).tolist() == [[0, 1], [1, 2], [2, 1], [3, 4]]
    assert table(temloop, "a.csv --column channelH", tmp_path)[:, 1].tolist() == [2.5, 3.5, 0.5, 1.5]


def test_each_signal_has_the_times_of_its_own_name(temloop, tmp_path):
    lists = {"a": [1.0, 3, 2, 1], "a_time": [5.0, 6, 7, 8], "b": [4.0, 2, 3], "t_b": [5.0, 7, 9]}
    np.savez(tmp_path / "a.npz", fs=1.0, **lists)
    assert table(temloop, "a.npz --column b --time-unit s", tmp_path).tolist() == [[5, 4], [7, 2], [9, 3]]


def test_blocks_that_each_mark_their_headings_keep_their_own_times(temloop, tmp_path):
    (tmp_path / "a.csv").write_text(";time, V,;time, V\n;s, V,;s, V\n0,1,0,5\n1,2,3,7\n2,1,6,4\n")
    assert table(temloop, "a.csv --column 3", tmp_path).tolist() == [[0, 5], [3, 7], [6, 4]]


def test_a_last_row_stays_if_its_value_stands_before_its_time(temloop, tmp_path):
    (tmp_path / "a.csv").write_text("v,Time (s),w\n1.5,0,7\n3.5,1,8\n2.5,2,6\n0.5,3,\n")
    assert table(temloop, "a.csv --column v", tmp_path)[:, 1].tolist() == [1.5, 3.5, 2.5, 0.5]
