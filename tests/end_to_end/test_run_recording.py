"""A scenario that plays the envelope of an echo train, and takes the first echo as its pulse."""

from pathlib import Path

import numpy as np
import pytest

from temloop.commands.run import run_scenario
from temloop.scenario import load_scenario

SCENARIO = """
[machine]
encoder = "integrate-and-fire"
threshold = 1e-11
channels = [{ kernel = "e-spline", support = "2ms", decay_rates = [750, 1250] }]

[stimulus.recording]
file = "echoes.csv"
envelope = true
start = "3us"
end = "22us"
floor = 0.02
stretch = 1000
peak = 4

[signal]
kind = "pulses"
pulse = { shape = "sampled", recording = { start = "3.5us", end = "4.5us" } }

[noise]
recorded = 3e-4

[calibration]
count = 24
amplitude = [0.5, 4.4]
"""


def test_echoes_come_back_with_their_spacing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time = np.arange(1500) / 60e6
    lags = time[:, None] - 4e-6 * np.arange(1, 6)
    trace = (np.exp(-((lags / 0.2e-6) ** 2)) * np.sin(2 * np.pi * 5e6 * lags)) @ 0.7 ** np.arange(5)
    trace += np.random.default_rng(0).normal(0, 0.005, len(time))
    np.savetxt("echoes.csv", np.column_stack([time, trace]), delimiter=",", header="time,value", comments="")
    Path("echoes.toml").write_text(SCENARIO, encoding="utf-8")

    events = run_scenario(
        load_scenario("echoes.toml").with_values({"engine": "model"}), "echoes", uniform=False
    ).events
    assert events.status.tolist() == ["ok"] * 5
    assert np.diff(events.time) == pytest.approx(np.full(4, 4e-3), rel=0.005)
    assert events.amplitude == pytest.approx(4 * 0.7 ** np.arange(5), abs=0.15)
    assert "5 events found in the recording" in Path("echoes/report.html").read_text(encoding="utf-8")
    assert not Path("echoes/truth.csv").exists()
    assert (
        load_scenario("echoes/scenario.toml").stimulus.recording.file == tmp_path / "echoes/inputs/echoes.csv"
    )
