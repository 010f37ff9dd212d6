"""`temloop calibrate` and `temloop decode`, as a user runs them."""

import io
import json
from pathlib import Path

import numpy as np
import pytest

from temloop import InputError, read_calibration, read_events
from temloop.files.calibration import format_calibration
from tests.host.machines import CASES, rms

BOARD = CASES / "board-a"
SAMPLE = Path(__file__).parents[1] / "samples" / "calibration-v1.json"


def assert_board_is_decoded(temloop, calibration):
    code, table, _ = temloop("decode", BOARD / "spikes.csv", "--calibration", calibration)
    assert code == 0 and table.startswith("time,amplitude,time_std,amplitude_std,status\n")
    time, amplitude = np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1, usecols=(0, 1)).T
    truth = read_events(BOARD / "truth.csv")
    assert rms(time - truth.time) < 100e-9 and rms(amplitude / truth.amplitude - 1) < 3e-4


def test_calibrate_plot_and_decode(temloop, tmp_path):
    fitted, plot = tmp_path / "my board.json", tmp_path / "fit.png"
    code, summary, _ = temloop(
        "calibrate",
        BOARD / "calibration-spikes.csv",
        "--known",
        BOARD / "known.csv",
        "-o",
        fitted,
        "--plot",
        plot,
    )
    assert code == 0 and "held-out error" in summary
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert_board_is_decoded(temloop, fitted)


def test_a_stated_doubt_of_the_gain_reaches_the_error_bars(temloop, tmp_path):
    fitted = tmp_path / "board.json"
    command = "calibrate", BOARD / "calibration-spikes.csv", "--known", BOARD / "known.csv", "-o", fitted
    code, _, message = temloop(*command, "--gain-std", "-1%")
    assert code == 2 and "gain_std must be 0 or more" in message
    code, summary, _ = temloop(*command, "--gain-std", "1%")
    assert code == 0 and "doubt of the gain: 1 %" in summary

    def decoded():
        table = temloop("decode", BOARD / "spikes.csv", "--calibration", fitted)[1]
        return np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1, usecols=(1, 3)).T

    (amplitude, deviation), document = decoded(), json.loads(fitted.read_text())
    # Not 0, as any doubt of the gain also makes the decoder expect drift.
    document["machine"]["validity"]["gain_std"] = 1e-12
    fitted.write_text(json.dumps(document))
    assert deviation == pytest.approx(np.hypot(decoded()[1], 0.01 * amplitude), rel=1e-3)


def test_a_version_1_calibration_still_opens_whole(temloop):
    assert_board_is_decoded(temloop, SAMPLE)
    assert json.loads(format_calibration(read_calibration(SAMPLE))) == json.loads(SAMPLE.read_text())


def test_a_failed_calibration_keeps_the_old_file(temloop, tmp_path):
    fitted = tmp_path / "board.json"
    fitted.write_text("precious")
    code, _, message = temloop(
        "calibrate", BOARD / "spikes.csv", "--known", BOARD / "known.csv", "-o", fitted
    )
    assert (code, fitted.read_text()) == (2, "precious")
    assert "known.csv" in message and "don't belong" in message


def test_decode_asks_for_a_machine(temloop):
    code, table, message = temloop("decode", BOARD / "spikes.csv")
    assert (code, table) == (2, "") and "--scenario" in message


def test_decode_sums_up_its_doubts(temloop):
    code, _, message = temloop("decode", CASES / "fire-stream-rc" / "spikes.csv", "--calibration", SAMPLE)
    assert code == 0 and "`misfit`" in message and "calibrate it again" in message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 7', "format 7 is unknown"),
        ('"dead_time": ', '"dead_time": -', r"machine.channels\[0\].trigger: dead_time must be 0 or more"),
        ('"leak"', '"leek"', "trigger.leek: unknown key"),
        ('"events": 48', '"events": "many"', "quality.events: Input should be a valid integer"),
        ('"type": "fitted"', '"type": "noise"', "kernel.knots: unknown key"),
        ('"knots": [', '"knots": [[', r"line \d+: not a calibration file"),
    ],
)
def test_a_damaged_calibration_names_the_place(tmp_path, old, new, message):
    damaged = tmp_path / "damaged.json"
    damaged.write_text(SAMPLE.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"damaged.json.*{message}"):
        read_calibration(damaged)
