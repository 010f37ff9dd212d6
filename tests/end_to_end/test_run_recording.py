"""The recipe in docs/scenario.md, taken from the page and run through ngspice."""

import re
from pathlib import Path

import numpy as np
import pytest

from temloop.commands.run import run_scenario
from temloop.scenario import load_scenario

PAGE = Path(__file__).parents[2] / "docs" / "scenario.md"


def test_echoes_come_back_with_their_spacing(tmp_path, monkeypatch):
    recipe = PAGE.read_text(encoding="utf-8").partition("### Recipe")[2]
    script, scenario = re.findall(r"(?s)```\w+\n(.*?)```", recipe)[:2]
    monkeypatch.chdir(tmp_path)
    exec(script, {})
    Path("echoes.toml").write_text(scenario, encoding="utf-8")

    events = run_scenario(load_scenario("echoes.toml").with_values({"engine": "model"}), "echoes").events
    assert events.status.tolist() == ["ok"] * 5
    assert np.diff(events.time) == pytest.approx(np.full(4, 4e-3), rel=0.005)
    assert events.amplitude == pytest.approx(4 * 0.7 ** np.arange(5), abs=0.15)
    assert "5 events found in the recording" in Path("echoes/report.html").read_text(encoding="utf-8")
    assert not Path("echoes/truth.csv").exists()
    assert (
        load_scenario("echoes/scenario.toml").stimulus.recording.file == tmp_path / "echoes/inputs/echoes.csv"
    )
