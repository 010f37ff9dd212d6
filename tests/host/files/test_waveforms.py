"""Each layout holds the same twenty samples, from -2 µs in steps of 0.5 µs unless it can't say so."""

import numpy as np
import pytest

from temloop.files import text
from temloop.files.choices import Ambiguous
from temloop.files.waveforms import read_waveform
from temloop.model.errors import InputError

TIME = -2e-6 + 0.5e-6 * np.arange(20)
VALUE = np.round(np.sin(np.arange(20.0)), 3)


def table(row, beside=(), blank=""):
    """Format `row` for each sample. `beside` and then `blank` fill its {side}."""
    sides = [*beside, *[blank] * len(TIME)]
    return "".join(
        row.format(n=n, t=t, us=t * 1e6, v=v, mv=v * 1e3, side=side) + "\n"
        for n, (t, v, side) in enumerate(zip(TIME, VALUE, sides, strict=False))
    )


PLAIN = table("{t:g},{v}")
LAYOUTS = {
    "our own": ("time,value\n" + PLAIN, {}),
    "unit in the heading": ("Time [us], Out (mV)\n" + table("{us:g}, {mv:g}"), {}),
    "unit after a word": ("in s,C1 in V\n" + PLAIN, {}),
    "index with start and increment": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2e-06,5e-07\n" + table("{n},1,{v},"),
        {"column": "ch2"},
    ),
    "start and step in the heading": ("CH1V,t0 =-2e-06, tInc = 5e-07,\n" + table("{v},,"), {}),
    "row of units": ("X,CH1,\nSecond,Volt,\n" + table("{t:e},{v:e},"), {}),
    "row of unknown units": ("time_s,out\n-,counts\n" + PLAIN, {}),
    "numbers for names": (
        "x-axis,1,2\nsecond,Volt,Volt\n" + table("{t:+E},{v:+E},-0.0E+00"),
        {"column": "1"},
    ),
    "unfilled ends": ("x-axis,1\nsecond,Volt\n-3E-06,\n" + PLAIN + "8E-06,\n", {}),
    "decimal commas": ("Zeit;Kanal A\n(µs);(mV)\n\n" + table("{us:.2f};{mv:.1f}").replace(".", ","), {}),
    "settings beside": (
        table("{side},  {t:.9f},  {v},", ["Length,20,", "Horizontal Units,s,", ",,", "Source,CH1,"], ",,"),
        {"column": "CH1"},
    ),
    "quoted settings beside": (
        table("{side}\t{t:g}\t{v}", ['"Points"\t20\t""', '"Sample Interval"\t5e-007\ts'], "\t\t"),
        {"column": "4"},
    ),
    "settings above that mislead": (
        "Record Length,9000\nHorizontal Units,us,,,\nScale,200.0,,,\nSource,CH1\nSecond,Volt\n" + PLAIN,
        {"column": "CH1"},
    ),
    "unit only among the settings": ("Model,X\nHorizontal Units,S\n,\nLabel,\nTIME,CH1\n" + PLAIN, {}),
    "unit from the sample rate": ("Sample rate: 2 MS/s\nTime,CH1\n" + table("{us:g},{v}"), {}),
    "segments": ("LECROYWR,1,Waveform\nSegments,1,Size,20\n#1,1 May,0\nTime,Ampl\n" + PLAIN, {}),
    "comments": (
        "#Scope\n#Sample rate: 2e+06Hz\n\nTime (s),Channel 1 (V),Channel 2 (V)\n" + table("{t:g},0,{v}"),
        {"column": "Channel 2"},
    ),
    "values under their settings": (
        '"VUnit","mV"\n"HResolution",5.0E-07\n"HOffset",-2.0E-06\n"HUnit","s"\n' + table(",{mv:g}"),
        {},
    ),
    "SPICE text": ("time\tV(a)\tI(R1)\n" + table("{t:e}\t{v:e}\t0"), {"column": "v(a)"}),
    "SPICE text with spaces": (" time   v(in)\n" + table(" {t:e}  {v:e} "), {}),
    "SPICE steps": (
        "time\tV(out)\nStep Information: R=1 (Run: 1/2)\n"
        + table("{t:e}\t0")
        + "Step Information: R=2 (Run: 2/2)\n"
        + table("{t:e}\t{v}"),
        {"run": 2},
    ),
    "index before the time": (",time_s,out\n" + table("{n},{t:g},{v}"), {}),
    "date before the time": ("date,t/s,out\n" + table("2024-05-01,{t:g},{v}"), {}),
    "a time column each": ("t (s),a,t (us),b\n" + table("{n},0,{us:g},{v}"), {"column": "b"}),
    "a count above the table": ("20\ntime (s)\tout\n" + table("{t:g}\t{v}"), {}),
    "bare time": ("TIME,CH2\n" + table("{us:g},{v}"), {"time_unit": "us"}),
    "no header": (table("{us:g} {v}"), {"time_unit": "µs"}),
}
UNTIMED = {
    "one column": table("{v}"),
    "one column with decimal commas": table("{v:.4f}").replace(".", ","),
    "index": "sample,out\n" + table("{n},{v}"),
    "index under a title": "Run one\nsample,out\n" + table("{n},{v}"),
    "index with no header": table("{n},{v}"),
    "a step in doubt": "Horizontal Units,us\nSample Interval,0.5\n" + table("{v}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_samples(save, name):
    saved, options = LAYOUTS[name]
    waveform = read_waveform(save(saved), **options)
    np.testing.assert_allclose(waveform.time, TIME, rtol=1e-12, atol=1e-20)
    np.testing.assert_allclose(waveform.value, VALUE, rtol=1e-12)


@pytest.mark.parametrize("name", [name for name, (_, options) in LAYOUTS.items() if {*options} - {"column"}])
def test_an_open_question_names_its_flag(save, name):
    saved, options = LAYOUTS[name]
    with pytest.raises(Ambiguous, match=f"with --{next(iter(options)).replace('_', '-')}$"):
        read_waveform(save(saved))


@pytest.mark.parametrize("name", UNTIMED)
def test_a_file_with_no_times_needs_a_rate(save, name):
    with pytest.raises(Ambiguous, match="--rate"):
        read_waveform(save(UNTIMED[name]))
    waveform = read_waveform(save(UNTIMED[name]), rate=250)
    assert (waveform.time.tolist(), waveform.value.tolist()) == ([n / 250 for n in range(20)], VALUE.tolist())


@pytest.mark.parametrize(
    "saved",
    [
        "Channel\t\t  :,CH1\nPeriod \t  :,T=6us\nTime interval\t  :,0.50uS\n\nindex,CH1(mV)\n"
        + table("{n},{mv:g}"),
        "Memory Length,20,\nHorizontal Units,S,\nSampling Period,5.0e-07,\nWaveform Data,\n" + table("{v},"),
        "Rate [MHz]; 2,0\n" + table("{v}").replace(".", ","),
    ],
)
def test_the_step_is_found_among_the_settings(save, saved):
    waveform = read_waveform(save(saved))
    np.testing.assert_allclose(waveform.time, np.arange(20) * 0.5e-6)
    np.testing.assert_allclose(waveform.value, VALUE)


def test_a_file_longer_than_one_block(save, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 100)
    assert read_waveform(save(LAYOUTS["unfilled ends"][0])).value.tolist() == VALUE.tolist()


@pytest.mark.parametrize(
    ("saved", "options", "message"),
    [
        ("", {}, "is empty"),
        ("Dear reader,\nhello\n", {}, "no table of plain numbers"),
        ("time_s,a,b\n" + table("{t:g},{v},1"), {}, r"2 signals \('a', 'b'\); choose one with --column"),
        ("time_s,a\n" + PLAIN, {"column": "b"}, "no signal named 'b'; it holds 'a'"),
        ("time_s,a\n" + PLAIN, {"time_unit": "ms"}, "are in s, not in ms"),
        ("time_s,a\n" + PLAIN, {"time_unit": "V"}, "'V' is not a unit of time"),
        ("time_s,a\n" + PLAIN, {"rate": 5}, "has times of its own"),
        ("time_s,a\n" + PLAIN, {"run": 2}, "has no run 2"),
        ("1\n2\n#N/A\n4\n", {"rate": 1}, "line 3: '#N/A'"),
        ("time,V(mV)\n" + PLAIN, {}, "--time-unit"),
        (table("{v}"), {"rate": 0}, "rate must be from"),
        ("time (div),a\n" + PLAIN, {}, "unknown unit 'div'"),
        (
            "v2\tI(R1)\nStep Information: V1=0\n# a note\n" + table("{us:g}\t{v}"),
            {},
            "not a waveform in time: it is a sweep of 'v2'",
        ),
        ("Frequency (Hz),Gain\n" + table("{n},{v}"), {}, "not a waveform in time"),
        ("#Sample rate: 1 kHz\nf (Hz),Level\n" + table("{n},{v}"), {"column": "Level"}, "sweep of frequency"),
        ('#Scope,1\n#2,3\n "#",4\n', {}, "no table"),
        ("X,FFT\nHz,Volt\n" + table("{n},{v}"), {"time_unit": "s"}, "not a waveform in time"),
        ("Freq.\tV(a)\n" + table("{n}\t(-3.0dB,{v}°)"), {}, "frequency response"),
        ("Time [s],Analyzer,Result\n" + table("{t:g},SPI,MOSI: {n}"), {}, "decoded messages"),
        ("Time,a\n" + table("12:00:{n:02},{v}"), {"rate": 1, "time_unit": "s"}, "not both"),
        ("time_s,a\n" + table("{n},5,{n},25"), {}, "line 2: has 4 cells"),
        ("time_s,a\n1,2\n", {}, "fewer than two times"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(save, saved, options, message):
    with pytest.raises(InputError, match=message):
        read_waveform(save(saved), **options)


@pytest.mark.parametrize("line", [2, 3, 12, 21])
@pytest.mark.parametrize("row", ["{t},NaN", "{t},over", "late,1", "{t}", ",1"])
def test_a_damaged_row_is_never_skipped(save, line, row):
    lines = ["time_s,a", *PLAIN.splitlines()]
    lines[line - 1] = row.format(t=TIME[line - 2])
    with pytest.raises(InputError, match=f"line {line}:"):
        read_waveform(save("\n".join(lines)))


def test_times_out_of_order_are_refused_with_the_line(save):
    with pytest.raises(InputError, match=r"line 4: time 0.5 is earlier"):
        read_waveform(save("time_s,a\n0,1\n1,2\n0.5,3\n2,4\n"))


def test_times_rounded_until_they_repeat_take_their_mean_step(save):
    saved = "time_s,a\r" + "".join(f"{n / 1000:.2f},{n}\r" for n in range(101))
    np.testing.assert_allclose(read_waveform(save(saved)).time, np.arange(101) / 1000)
    with pytest.raises(InputError, match="not evenly spaced"):
        read_waveform(save(saved + "".join(f"{5 + n / 1000:.2f},0\r" for n in range(101))))


def test_two_values_at_one_time_are_a_vertical_step(save):
    waveform = read_waveform(save("time,value\n0,0\n1,0\n1,5\n2,5\n2,0\n3,0\n"))
    assert (np.diff(waveform.time) > 0).all()
    assert np.interp([0.999, 1.001, 1.999, 2.001], waveform.time, waveform.value).tolist() == [0, 5, 5, 0]
