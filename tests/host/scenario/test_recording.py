import numpy as np
import pytest

from temloop.model.errors import InputError
from temloop.scenario import load_scenario
from temloop.scenario.recording import RecordingSettings, read_recording

TIME = np.arange(2001) * 1e-8


def bell(time, width):
    return 0.5 ** ((2 * time / width) ** 2)


def write(path, value, header="time,value"):
    np.savetxt(path, np.column_stack([TIME, value]), delimiter=",", header=header, comments="")
    return path


def test_envelope_of_a_tone_burst_cut_and_scaled(tmp_path):
    file = write(tmp_path / "a.csv", 0.3 + 0.2 * bell(TIME - 1e-5, 2e-6) * np.sin(2 * np.pi * 5e6 * TIME))
    cut = read_recording(
        RecordingSettings(file=file, envelope=True, start="6u", end="15u", stretch="1k", peak=4)
    )
    assert cut.time[[0, -1]] == pytest.approx([0, 9e-3])
    assert cut.value == pytest.approx(4 * bell(cut.time - 4e-3, 2e-3), abs=1e-3)


def test_baseline_smoothing_and_floor(tmp_path):
    file = write(tmp_path / "a.csv", 1 - bell(TIME - 1e-5, 3e-6))
    cut = read_recording(RecordingSettings(file=file, baseline=1, smoothing="4u", floor=0.1))
    # Gaussians' widths add as squares, and the area stays.
    assert cut.value == pytest.approx(-np.maximum(0.6 * bell(TIME - 1e-5, 5e-6) - 0.1, 0), abs=1e-4)


def test_a_pulse_and_a_kernel_cut_from_recordings(tmp_path):
    write(tmp_path / "scope trace.csv", bell(TIME - 5e-6, 1e-6) + 0.5 * bell(TIME - 15e-6, 1e-6))
    (tmp_path / "s.toml").write_text("""
        [machine]
        encoder = "integrate-and-fire"
        threshold = 1
        channels = [{ kernel = "samples", recording = { file = "scope trace.csv", end = "10u" } }]
        [signal]
        kind = "pulses"
        pulse = { shape = "sampled", recording = { start = "13u", end = "17u" } }
        [stimulus.recording]
        file = "scope trace.csv"
        stretch = 100
    """)
    scenario = load_scenario(tmp_path / "s.toml")
    lag = np.linspace(-1.9e-4, 1.9e-4, 50)
    assert scenario.signal.pulse.width == pytest.approx(4e-4)
    assert scenario.signal.pulse.outline()(lag) == pytest.approx(bell(lag, 1e-4), abs=3e-3)
    kernel = scenario.machine.channels[0].kernel
    assert kernel.shape()(TIME[:1000]) == pytest.approx(bell(TIME[:1000] - 5e-6, 1e-6), abs=1e-6)


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("time,volts", {}, "with the key `time_unit`"),
        ("time,value", {"start": 5, "end": 6}, "runs from 0 to 2e-05 s"),
        ("time,value", {"start": "9u", "end": "8u"}, "two samples or more"),
        ("time,value", {"floor": 2}, "below the floor"),
    ],
)
def test_refusals(tmp_path, header, keys, message):
    with pytest.raises(InputError, match=message):
        read_recording(RecordingSettings(file=write(tmp_path / "a.csv", np.sin(1e6 * TIME), header), **keys))
