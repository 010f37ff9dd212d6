import math
import subprocess
import sys
from importlib.metadata import version

import pytest

from temloop.cli import COMMANDS
from temloop.files.tables import read_events
from temloop.files.waveforms import read_waveform
from temloop.scenario import example_names, load_scenario, parse_scenario


def test_version(temloop):
    assert temloop("--version") == (0, f"temloop {version('temloop')}\n", "")


def test_help_lists_every_command_and_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "temloop", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(f"\n  {command} " in done.stdout for command in COMMANDS)
    assert not any(heavy in done.stderr for heavy in ("numpy", "pydantic", "matplotlib"))


def test_examples_are_listed_and_printed(temloop):
    assert [line.split()[0] for line in temloop("example")[1].splitlines()] == example_names()
    assert parse_scenario(temloop("example", "steps")[1]).machine == load_scenario("steps").machine


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["example", "step"], "did you mean steps?"),
        (["encode", "missing.toml"], "missing.toml: can't be read"),
        (["encode", "steps", "--engine", "ltspice"], "ltspice"),
        (["encode", "steps", "--seed", "-1"], "--seed"),
        (["stimulus", "steps", "--rate", "fast"], "finite number"),
        (["run", "steps", "--out", __file__], "is not a folder"),
    ],
)
def test_bad_input_exits_with_2_and_prints_no_result(temloop, arguments, message):
    code, out, err = temloop(*arguments)
    assert (code, out) == (2, "") and message in err


def test_a_closed_pipe_ends_quietly():
    command = [sys.executable, "-m", "temloop", "example", "steps"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1


def test_encode_fires_at_the_closed_form_times_and_names_a_broken_condition(temloop, tmp_path):
    (tmp_path / "one.csv").write_text("time,amplitude\n1,-2\n")
    code, out, err = temloop("encode", "paper-stream", "--events", tmp_path / "one.csv")
    header, first, *_ = out.splitlines()
    # 2 (1 - cos ωt) / ω² reaches 0.05 at t = acos(1 - 0.025 ω²) / ω.
    omega = math.pi / 3
    wanted = [1 + math.acos(1 - 0.025 * omega**2) / omega, 0, -1]
    assert (code, header, err) == (0, "time,channel,polarity", "")
    assert list(map(float, first.split(","))) == pytest.approx(wanted, abs=1e-12)

    (tmp_path / "weak.csv").write_text("time,amplitude\n1,0.2\n")
    code, out, err = temloop("encode", "paper-stream", "--events", tmp_path / "weak.csv")
    assert code == 0 and err.startswith("warning: ") and "threshold" in err


def test_stimulus_writes_files_that_can_be_read_and_replaces_no_others(temloop, tmp_path):
    command = ("stimulus", "rc-espline", "--out", tmp_path, "--rate", "200k")
    assert temloop(*command)[0] == temloop(*command)[0] == 0
    known = (tmp_path / "known.csv").read_text()
    assert len(read_events(tmp_path / "known.csv")) == 48
    assert read_waveform(tmp_path / "known-waveform.csv").time[1] == 5e-6
    code, _, err = temloop(*command, "--seed", 1)
    assert code == 2 and "exists already" in err and (tmp_path / "known.csv").read_text() == known
