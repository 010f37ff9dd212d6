"""Small stand-ins for files that are easy to misread, each written from its format's description."""

import shlex
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from temloop import InputError, convert_file, read_waveform
from temloop.files.wav import format_wav

FAULTS, SAVED = Path(__file__).with_name("faults"), Path(__file__).with_name("saved")

# The first time, the step, and the values.
WAVEFORMS = {
    "two_structs.mat --column ch1.y": (0, 1e-3, [1, 2, 3]),
    "two_rates.mat --column ecg": (0, 1e-3, [1, 2, 3, 4]),
    "two_rates.mat --column resp": (0, 0.04, [7, 8]),
    "simulink.mat --time-unit s": (0, 0.1, [5, 6, 4]),
    "rate_and_fs.mat --rate 1000": (0, 1e-3, [1, 3, 2]),
    "dt_in_ms.mat": (0, 1e-4, [1, 3, 2]),
    "infiniium.mat": (0, 1e-6, [0.1, 0.3, 0.5]),
    "v4.mat": (-0.01, 1e-3, [1, 3, 2]),
    "tstart.mat": (-0.01, 1e-3, [1, 3, 2]),
    "with_fft.mat --column y": (0, 1e-3, [1, 3, 2]),
    "struct_array.mat --column 's(2).y'": (0, 1e-3, [4, 6, 5]),
    "timedelta.npz": (0, 1e-3, [1, 3, 2]),
    "serial_monitor.txt --column 2": (0, 0.033, [512, 590, 655, 698]),
    "unsigned.isf": (0, 1e-6, [0, -0.28, 0.32]),
    "float.isf": (0, 1e-6, [0, 0.5, 1]),
    "ends_in_10.isf": (0, 1e-6, [0, 0.05, 0.1, 0.1]),
    "ends_in_10_16bit.isf": (0, 1e-6, [0, 0.5, 0.1]),
    "sequence.trc --run 2": (-2.9e-6, 1e-6, [0, 0.3, 0.6]),
    "lecroy_1_0.trc": (-2e-3, 1e-6, [0, 0.1, 0.2, 0.1]),
    "ds1000c.wfm": (None, 1e-3, None),
    "micro_sign.hea": (0, 4e-3, [0, 1e-6, 0.5e-6]),
    "pascal.hea": (0, 4e-3, [0, 1, 0.5]),
    "exponent.hea": (0, 1e-6, [0, 1e-3, 0.5e-3]),
    "same_names.hea --column 2": (0, 4e-3, None),
    "stale_size.wav": (0, 1 / 8000, np.arange(6) * 1000 / 2**15),
    "riff_size_8_over.wav": (0, 1 / 8000, np.arange(3) * 1000 / 2**15),
    "zero_sizes.wav": (0, 1 / 8000, np.arange(3) * 1000 / 2**15),
    "stream_odd.wav": (0, 1 / 8000, np.arange(3) * 1000 / 2**15),
    "alsa_s24.wav": (0, 1 / 8000, [0, 0.5, -0.5]),
    "bw64.wav": (0, 1 / 8000, None),
    "a.flac": (0, 1 / 8000, None),
    "repeated_headings.csv --column 'CH 2'": (
        0,
        2e-9,
        -np.array([0, 20, 80, 100, 70, 40, 20, 10, 5, 2, 1, 0]) / 100,
    ),
    "putty.log --time-unit us": (1e-3, 1e-3, [512, 590, 655]),
    "struct_with_units.mat": (12.5, 2e-4, [1e-3, 3e-3, 2e-3]),
    "keyed_blocks.txt --column ECG --run 2": (0, 1e-3, np.array([4, 6, 5, 5, 4, 3, 4, 5, 6, 5, 4, 4]) / 1000),
    "keyed_rows.csv --column CH2": (-5e-4, 8e-7, [0.2, 0.4, 0.3] * 4),
    "meter_buffer.csv --column Reading --rate 50": (0, 0.02, [1, 3, 2]),
    "other_units.csv --column temperature": (0, 1, [20, 22, 21]),
    "units_above_words.dat --column Bridge": (0, 0.5, [1.25, 1.3, 1.275]),
    "monitor_banner.txt --time-unit ms": (0.012, 0.01, [512, 521, 531]),
    "split_stamps.csv --column mV": (0, 0.5, [0.01, 0.03, 0.02, 0.04]),
    "no_x_column.lvm --column Voltage_1": (0, 1e-3, [0.2, 0.4, 0.3]),
    "monitor_ms.txt": (0.012, 0.01, [512, 521, 531]),
    "quoted_dates.csv": (0, 0.01, [0.1, 0.3, 0.2]),
    "time_deltas.csv": (0, 0.002, [1e-3, 3e-3, 2e-3]),
    "wide_brackets.csv": (0, 1e-3, [0.1, 0.9, 0.4]),
}
SPIKES = {
    "ch_heading.csv": [[0.001, 0, 1], [0.0025, 1, -1]],
    "whole_times.csv --time-unit us": [[1.2e-3, 0, 1], [1.95e-3, 0, -1], [2.47e-3, 0, 1]],
    "whole_times.csv --time-unit 8ns": [[9.6e-6, 0, 1], [15.6e-6, 0, -1], [19.76e-6, 0, 1]],
    "whole_times.csv --sample-rate 125M": [[9.6e-6, 0, 1], [15.6e-6, 0, -1], [19.76e-6, 0, 1]],
    "time_tags.csv --time-unit ns --up 1 --down 2": [[1.5e-6, 0, 1], [4.5e-6, 0, -1]],
    "sigrok_trigger_column.csv --up 1": [[9e-6, 0, 1]],
}
TOLD = {
    "epoch_ns.csv": "rounded to 2.38e-07 s",
    "timedelta.npz": "ignored 'fs'",
    "with_fft.mat --column y": "ignored 'Y'",
    "stale_size.wav": "never finished",
    "pascal.hea": "in Pa",
    "in_decibels.txt": "speaks of dB",
    "other_units.csv --column volume": "ignored 'Comment'",
}
REFUSED = {
    "times_twice.txt --time-unit s": "2 signals ('column 1', 'column 3')",
    "time_deltas.csv --time-unit ms": "times of day, which take no unit",
    "first_stamp_bare.csv": "line 2: has no number after its time",
    "seismic.ascii": "SLIST",
    "two_structs.mat": "('ch1.y', 'ch2.y'); choose one with --column",
    "rate_and_fs.mat": "disagree; give its samples a second with --rate",
    "octave_text.mat --rate 1000": "save it with -v7",
    "with_fft.mat --column Y": "complex",
    "whole_times.csv": "--time-unit",
    "serial_monitor.txt": "holds 2 signals",
    **dict.fromkeys(
        ("spectrum.isf", "spectrum.trc", "spectrum.bin"), "not a waveform in time: its axis is in 'Hz'"
    ),
    "nan.bin": "sample 2: nan",
    "rf64_cut.wav": "is cut short",
    "null_segment.hea": "has a gap between its segments",
    "tagger_no_header.txt --up 1 --down 2 --time-unit ps": "put the line time,channel above it",
    "a.edf": "is an EDF",
    "a.tdms": "TDMS file; export",
    "a.h5": "HDF5 file; save",
    "r.atr": "WFDB annotation file",
    "saleae.bin": "Saleae binary export; export",
    "segmented.bin": "segmented or a peak-detect capture; export it as CSV",
    "units_in_cells.csv": "line 2: '0.000 s' has its unit in the cell",
}


def converted(temloop, case):
    name, *options = shlex.split(case)
    code, out, said = temloop("convert", FAULTS / name, *options)
    assert code == 0, said
    return np.loadtxt(out.splitlines()[1:], delimiter=",", ndmin=2), said


@pytest.mark.parametrize("case", WAVEFORMS)
def test_waveforms(temloop, case):
    (time, value), (start, step, values) = converted(temloop, case)[0].T, WAVEFORMS[case]
    assert time[1] - time[0] == pytest.approx(step, rel=1e-6)
    assert start is None or time[0] == pytest.approx(start, rel=1e-6, abs=1e-15)
    assert values is None or value == pytest.approx(values, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("case", SPIKES)
def test_spikes(temloop, case):
    assert converted(temloop, case)[0] == pytest.approx(np.array(SPIKES[case]), rel=1e-12, abs=0)


@pytest.mark.parametrize("case", TOLD)
def test_what_is_left_out_or_guessed_is_told(temloop, case):
    assert TOLD[case] in converted(temloop, case)[1]


@pytest.mark.parametrize("case", REFUSED)
def test_the_cause_is_named(temloop, case):
    name, *options = shlex.split(case)
    code, out, said = temloop("convert", FAULTS / name, *options)
    assert (code, out) == (2, "") and REFUSED[case] in said


def test_other_commands_give_converts_notes(temloop):
    for command in (("design", "--kind", "pulses", "--from"), ("encode", "paper-stream", "--waveform")):
        assert "left out 1,200 samples" in temloop(*command, FAULTS / "hole.hea")[2]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("turned", [False, True])
def test_a_matrix_gives_its_lines_however_it_is_stored(tmp_path, order, turned):
    matrix = np.arange(30.0).reshape(10, 3) ** 2 % 17
    np.savez_compressed(tmp_path / "a.npz", y=np.array(matrix.T if turned else matrix, order=order), fs=2)
    savemat(tmp_path / "a.mat", {"y": matrix.T if turned else matrix, "fs": 2})
    for name in ("a.npz", "a.mat"):
        assert read_waveform(tmp_path / name, column="y column 2").value.tolist() == matrix[:, 2].tolist()


def test_too_many_samples_are_refused_from_the_header(tmp_path):
    count = 60_000_000
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(
            struct.pack(
                "<4sI4s4sIHHIIHH4sI",
                b"RIFF",
                count + 36,
                b"WAVE",
                b"fmt ",
                16,
                1,
                1,
                8,
                8,
                1,
                8,
                b"data",
                count,
            )
        )
        file.truncate(44 + count)
    with (
        zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("y.npy", "w") as file,
    ):
        np.save(file, np.zeros(count, np.int8))
    for name in ("a.wav", "a.npz"):
        with pytest.raises(InputError, match="over the limit of 50,000,000 samples"):
            read_waveform(tmp_path / name)


def test_our_wav_file_is_whole_to_another_reader(tmp_path):
    (tmp_path / "a.wav").write_bytes(format_wav(np.array([0, 0.5, -2]), 8000))
    assert soundfile.read(tmp_path / "a.wav")[0].tolist() == [0, 0.5, -2]
    assert "should" not in soundfile.info(tmp_path / "a.wav", verbose=True).extra_info


GOOD = sorted(each for each in (*FAULTS.iterdir(), *SAVED.iterdir()) if each.suffix not in (".hea", ".dat"))


@settings(max_examples=400)
@given(
    st.sampled_from(GOOD),
    st.floats(0, 1),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 255)), max_size=3),
    st.booleans(),
)
def test_a_damaged_file_gives_a_result_or_a_message(tmp_path_factory, path, kept, changes, is_cut):
    data = bytearray(path.read_bytes())
    for place, byte in changes:
        data[int(place * (len(data) - 1))] = byte
    damaged = tmp_path_factory.getbasetemp() / f"damaged{path.suffix}"
    damaged.write_bytes(data[: int(kept * len(data))] if is_cut else data)
    try:
        assert "".join(convert_file(damaged)).startswith("time,")
    except InputError as error:
        assert str(damaged) in str(error)
