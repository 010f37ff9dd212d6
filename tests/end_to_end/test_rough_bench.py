"""What the commands tell of a board with drift, hum and faulty spikes."""

import io
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from temloop import (
    Events,
    Signal,
    encode,
    format_events,
    format_spikes,
    load_scenario,
    read_calibration,
    read_events,
)
from temloop.bench.stimulus import draw_stimulus
from temloop.files.calibration import format_calibration
from tests.host.machines import CASES
from tests.host.rough_board import Board, events_for, spikes_of

SAMPLE = Path(__file__).parents[1] / "samples" / "calibration-v2.json"
# The board that the sample was fitted to.
BOARD = Board(hum=(3e-3, 3e-3), mains=59.95, distortion=4e-3, doubled=0.004, missed=0.004)
STREAM = CASES / "fire-stream"


def columns(table):
    rows = np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1, dtype=str)
    return rows[:, 0].astype(float), rows[:, 1].astype(float), list(rows[:, 4])


def test_calibrate_tells_what_it_set_apart(temloop, tmp_path):
    known = events_for(BOARD, 48, seed=1)
    (tmp_path / "known.csv").write_text(format_events(known))
    (tmp_path / "spikes.csv").write_text(format_spikes(spikes_of(BOARD, known, 1)))
    code, summary, _ = temloop(
        "calibrate", tmp_path / "spikes.csv", "--known", tmp_path / "known.csv", "-o", tmp_path / "board.json"
    )
    assert code == 0 and "stamped twice" in summary and "never stamped" in summary
    assert float(re.search(r"hum at (\S+) Hz", summary)[1]) == pytest.approx(59.95, abs=0.05)


def test_a_version_3_calibration_opens_whole_with_its_doubt_of_the_gain():
    sample = SAMPLE.with_name("calibration-v3.json")
    assert json.loads(format_calibration(read_calibration(sample))) == json.loads(sample.read_text())
    assert json.loads(sample.read_text())["version"] == 3
    assert read_calibration(sample).machine.validity.gain_std == 1e-4


def test_a_version_2_calibration_opens_whole_and_decode_tells_what_has_changed(temloop, tmp_path):
    assert json.loads(format_calibration(read_calibration(SAMPLE))) == json.loads(SAMPLE.read_text())
    assert json.loads(SAMPLE.read_text())["version"] == 2
    warm, truth = replace(BOARD, stretch=(2e-3, 2e-3), offset=(8e-3, 8e-3)), events_for(BOARD, 150, seed=2)
    (tmp_path / "spikes.csv").write_text(format_spikes(spikes_of(warm, truth, 2)))
    code, table, told = temloop("decode", tmp_path / "spikes.csv", "--calibration", SAMPLE)
    time, amplitude, status = columns(table)
    assert code == 0 and status.count("ok") >= 147
    nearest = np.abs(time[:, None] - truth.time).argmin(axis=0)
    time, amplitude = time[nearest], amplitude[nearest]
    assert (
        np.median(np.abs(time - truth.time)) < 1e-7
        and np.median(np.abs(amplitude / truth.amplitude - 1)) < 3e-4
    )
    assert float(
        re.search(r"time constants have changed since calibration by (\S+) %", told)[1]
    ) == pytest.approx(0.2, abs=0.03)
    assert float(re.search(r"hum at (\S+) Hz", told)[1]) == pytest.approx(59.95, abs=0.02)
    assert "the offset has moved" in told and "stamped twice" in told and "never stamped" in told


def test_the_papers_methods_run_alone(temloop):
    command = "decode", STREAM / "spikes.csv", "--scenario", STREAM / "scenario.toml", "--alone"
    code, table, _ = temloop(*command, "--method", "ideal")
    assert code == 0
    np.testing.assert_allclose(columns(table)[0], read_events(STREAM / "truth.csv").time, rtol=0, atol=1e-9)
    code, _, message = temloop(*command)
    assert code and "only the methods ideal and approx run alone" in message


def test_a_scenario_can_rule_a_sign_out(temloop, tmp_path):
    scenario = tmp_path / "positive.toml"
    scenario.write_text(
        (STREAM / "scenario.toml").read_text().replace("[signal]", '[signal]\nsigns = "positive"')
    )
    spikes = encode(load_scenario(scenario).machine, Signal(), Events([2.0, 6.0, 10.0], [1.2, -1.6, 1.4]))
    (tmp_path / "spikes.csv").write_text(format_spikes(spikes))
    _, table, _ = temloop("decode", tmp_path / "spikes.csv", "--scenario", scenario)
    assert columns(table)[2] == ["ok", "misfit", "ok"]
    assert (draw_stimulus(load_scenario(scenario), seed=0).events.amplitude > 0).all()
