"""`temloop run` as a user types it: ngspice, the emulated board, a real pty, and the files."""

import json
import re
import shutil
import signal
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from temloop.commands.encode import encode_scenario
from temloop.commands.run import run_scenario
from temloop.decoder import decode
from temloop.files.calibration import read_calibration
from temloop.files.tables import read_events
from temloop.model.errors import InputError
from temloop.report.summary import format_table
from temloop.scenario import load_scenario
from tests.host.machines import rms

T = 1e-3
SHORT = {"stimulus.count": 4, "calibration.count": 20}
COMMAND = [sys.executable, "-m", "temloop"]
DESIGNED_FILES = {
    *("scenario.toml", "deck.cir", "truth.csv", "capture.bin", "spikes.csv"),
    *("calibration.json", "events.csv", "summary.json", "report.html"),
}


def temloop(*arguments, folder=None):
    done = subprocess.run([*COMMAND, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def tags(page):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


def check_accuracy(out, printed):
    events, truth = read_events(out / "events.csv"), read_events(out / "truth.csv")
    assert len(events) == len(truth) >= 12 and set(np.sign(truth.amplitude)) == {-1, 1}
    time, amplitude = rms(events.time - truth.time) / T, rms(events.amplitude / truth.amplitude - 1)
    assert time <= 2e-4 and amplitude <= 5e-4

    summary = json.loads((out / "summary.json").read_text())
    ideal, approx, refined = (summary["methods"][name] for name in ("ideal", "approx", "refined"))
    assert (refined["time_rms_in_T"], refined["relative_amplitude_rms"]) == pytest.approx((time, amplitude))
    assert (
        approx["time_rms_in_T"] <= 1e-3 < ideal["time_rms_in_T"] and approx["relative_amplitude_rms"] <= 2e-3
    )
    assert re.search(r"(?m)^approx +12 +0 +0 ", printed) and re.search(r"(?m)^refined +12 +0 +0 +0 ", printed)
    assert 0 < summary["budget"]["solver"]["time_rms_in_T"] < 2e-4
    assert 0 < summary["bound"]["time_rms_in_T"] < 1.5 * time
    assert (summary["seed"], summary["warnings"], summary["link"]["lost_spikes"]) == (3, [], 0)


def check_two_files_give_the_events(out, bare):
    bare.mkdir()
    for name in ("capture.bin", "calibration.json"):
        shutil.copy(out / name, bare)
    decoded = temloop("decode", "capture.bin", "--calibration", "calibration.json", folder=bare)
    assert decoded.stdout == (out / "events.csv").read_text()


def check_model_plays_the_calibrated_board(out):
    calibration = read_calibration(out / "calibration.json")
    spikes = encode_scenario(load_scenario(out / "scenario.toml"), calibration=calibration)
    played = decode(spikes, *calibration.setup())
    assert played.time == pytest.approx(read_events(out / "events.csv").time, abs=1e-3 * T)


def check_it_says_whether_it_calibrated(out, calibrated):
    summary = json.loads((out / "summary.json").read_text())
    assert summary["calibrated"] is calibrated
    assert any("calibration: skipped" in sentence for sentence in summary["warnings"]) is not calibrated
    assert ("Skipped" in (out / "report.html").read_text()) is not calibrated
    quality = read_calibration(out / "calibration.json").quality
    assert np.isfinite(quality.held_out_time_rms) == quality.fitted == calibrated


def test_the_demo(tmp_path):
    # Fewer events than its own, as ngspice takes most of a second for each.
    out, demo = tmp_path / "my run", tmp_path / "demo.toml"
    text = load_scenario("rc-espline").source.text
    demo.write_text(text.replace("count = 48", "count = 20").replace("count = 16", "count = 12"), "utf-8")
    done = temloop("run", demo, "--out", out, "--seed", 3)
    assert {path.name for path in out.iterdir()} >= DESIGNED_FILES
    assert "ngspice: test signal: 100%" in done.stderr
    check_accuracy(out, done.stdout)
    check_two_files_give_the_events(out, tmp_path / "bare")
    check_model_plays_the_calibrated_board(out)
    check_it_says_whether_it_calibrated(out, True)
    page = tags((out / "report.html").read_text())
    assert [attributes["src"][:11] for tag, attributes in page if tag == "img"] == ["data:image/"] * 6


def run_with_no_posix_module(scenario, out):
    # pyserial's own POSIX half needs them, and is replaced by another on the systems that lack them.
    script = (
        "import sys, serial\n"
        "sys.modules.update(dict.fromkeys(['fcntl', 'termios', 'tty', 'pty', 'resource', 'pwd', 'grp']))\n"
        "import temloop\n"
        "[getattr(temloop, name) for name in temloop.__all__]\n"
        "temloop.run_scenario(temloop.load_scenario(sys.argv[1]), sys.argv[2])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, scenario, out], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


def test_the_saved_scenario_gives_the_same_files_with_no_posix_module_and_text_stays_text(tmp_path):
    title = '<script>alert("$x^$ & 1")</script>'
    scenario = load_scenario("paper-stream").with_values(
        {"seed": 4, "title": title, "stimulus.count": 6, "calibration.count": 20}
    )
    first, second = tmp_path / "first", tmp_path / "second"
    result = run_scenario(scenario, first)
    assert result.score.time_rms < 1e-6
    assert (result.score.found, result.score.invented) == (6, 0)
    assert not {"script", "link"} & {tag for tag, _ in tags((first / "report.html").read_text())}
    check_two_files_give_the_events(first, tmp_path / "bare")
    check_it_says_whether_it_calibrated(first, False)

    shutil.copytree(first, second)
    (second / "deck.cir").write_text("from an earlier run with ngspice")
    (second / "events.csv").unlink()
    run_with_no_posix_module(second / "scenario.toml", second)
    files = [{path.name: path.read_bytes() for path in folder.iterdir()} for folder in (first, second)]
    assert files[0] == files[1]


def test_a_method_that_does_not_apply_says_so_and_link_losses_are_warned_of():
    slow = {
        "engine": "model",
        "stimulus.amplitude": [30, 40],
        "board.queue_depth": 200,
        "board.baud": "460.8k",
    }
    said = []
    result = run_scenario(
        load_scenario("plain-rc").with_values(slow | SHORT | {"calibration.amplitude": [2, 5]}),
        warn=said.append,
        uniform=False,
    )
    assert re.search(r"(?m)^ideal +doesn't apply: .*spline", format_table(result))
    assert any(sentence.startswith("test run: the board itself dropped") for sentence in said)
    assert list(result.warnings) == said


def test_files_that_no_run_wrote_are_not_replaced(tmp_path):
    (tmp_path / "capture.bin").write_bytes(b"a day at the bench")
    with pytest.raises(InputError, match=r"capture\.bin: exists"):
        run_scenario(load_scenario("paper-stream"), tmp_path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"a day at the bench"]


def test_ctrl_c_ends_ngspice_and_writes_nothing(tmp_path):
    long = load_scenario("rc-espline").source.text.replace("count = 48", "count = 2000")
    (tmp_path / "long.toml").write_text(long)
    command = [*COMMAND, "run", "long.toml", "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr.readline().startswith("ngspice")
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and "Traceback" not in process.stderr.read()
    assert not (tmp_path / "out").exists()


def test_a_ctrl_c_that_falls_in_a_finaliser_is_not_lost():
    script = (
        "import time, temloop.cli as cli\n"
        "class Interrupted:\n"
        "    def __del__(self): raise KeyboardInterrupt\n"
        "cli.build_app = lambda: lambda *_, **__: [bool(Interrupted()), time.sleep(30)]\n"
        "cli.main([])"
    )
    assert subprocess.run([COMMAND[0], "-c", script], capture_output=True).returncode == -signal.SIGINT


def test_a_run_too_long_to_hold_is_refused():
    with pytest.raises(InputError, match="at most 20,000 events"):
        run_scenario(load_scenario("paper-bursts").with_values({"stimulus.count": 10_001}))


def test_too_many_known_events_are_refused_before_any_is_simulated():
    stages, scenario = [], load_scenario("rc-espline").with_values({"calibration.count": 2001})
    with pytest.raises(InputError, match="calibration: a calibration takes at most 2,000 known events"):
        run_scenario(scenario, progress=lambda stage, done: stages.append(stage))
    assert stages == []
