"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import temloop
from tests.host.machines import rms

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_readmes_example(capsys):
    exec(blocks(ROOT / "README.md", "python")[0], {})
    assert " ".join(capsys.readouterr().out.split()) == "[1.3 2.4 7.9] [ 1.5 -2. 1.1] ['ok' 'ok' 'ok']"


@pytest.fixture
def follow(temloop, tmp_path, monkeypatch):
    """Types a page's commands, and gives their messages. Only those in the background need a process."""
    monkeypatch.chdir(tmp_path)

    def typed(page, edit=str):
        for script in blocks(ROOT / "docs" / page, "python"):
            exec(script, {})
        messages, background = "", []
        for line in edit("".join(blocks(ROOT / "docs" / page, "sh"))).splitlines():
            command, _, out = line.partition(" > ")
            words = shlex.split(command)
            if words[-1] == "&":
                background.append(subprocess.Popen([sys.executable, "-m", *words[:-1]]))
                processes.callback(background[-1].kill)
            elif words[0] == "temloop":
                code, printed, told = temloop(*words[1:])
                assert code == 0, told
                Path(out or os.devnull).write_text(printed, "utf-8")
                messages += told
            else:
                subprocess.run(line, shell=True, check=True)
        assert not any(process.wait(60) for process in background)
        return messages

    with ExitStack() as processes:
        yield typed


def test_the_way_from_a_signal_to_a_result(follow, tmp_path):
    printed = follow("own-signal.md")
    found = temloop.read_events(tmp_path / "pulses" / "file-events.csv")
    assert found.time == pytest.approx(np.loadtxt(tmp_path / "peaks.csv", skiprows=1), abs=0.002)
    assert "12 of 12 events recovered, none invented" in printed
    back = temloop.read_waveform(tmp_path / "chord" / "file-waveform.csv", column="value")
    chord = (
        np.sin(2 * np.pi * np.outer(back.time, [262, 330, 392])).sum(axis=1)
        * np.sin(np.pi * back.time / 0.2) ** 2
    )
    assert rms(back.value - chord) < 0.01 * rms(chord)
    assert (tmp_path / "chord" / "waveform.wav").read_bytes()[:4] == b"RIFF"


def test_the_way_from_a_circuit_to_a_result(follow, tmp_path):
    assert "10 of 10 events recovered, none invented, none flagged" in follow("own-circuit.md")
    found, truth = (temloop.read_events(tmp_path / "trial" / name) for name in ("events.csv", "truth.csv"))
    assert rms(found.time - truth.time) < 1e-6 and rms(found.amplitude / truth.amplitude - 1) < 2e-3


def test_the_way_from_the_starter_to_live_decoding(follow, tmp_path):
    # ngspice takes most of a second for each event, so the model stands in for the stand-in's circuit.
    fewer = "> mine.toml\n" + r"printf '[calibration]\ncount = 20\n' >> mine.toml"
    follow(
        "own-board.md",
        lambda script: script.replace("> mine.toml", fewer).replace("--engine spice", "--engine model"),
    )
    assert "The board is sound." in (tmp_path / "signal.html").read_text("utf-8")
    live = (tmp_path / "live.csv").read_text()
    found, truth = (
        temloop.read_events(tmp_path / "live.csv"),
        temloop.read_events(tmp_path / "trial" / "truth.csv"),
    )
    assert live == (tmp_path / "again.csv").read_text() and live.count(",ok\n") == len(truth) == len(found)
    assert rms(found.time - truth.time) < 2e-7 and np.abs(found.amplitude / truth.amplitude - 1).max() < 5e-4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_public_api_is_the_one_documented():
    documented = set(re.findall(r"\w+", (ROOT / "docs" / "python.md").read_text()))
    assert set(temloop.__all__) <= documented
    assert all(callable(getattr(temloop, name)) for name in temloop.__all__)


def test_the_notebook_pages_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks(ROOT / "docs" / "python.md", "python")), names := {})
    ours, mine = names["ours"], names["mine"]
    assert (ours.found, ours.invented, mine.found) == (8, 0, 8) and 5 * ours.time_rms < mine.time_rms < 0.5
    assert (tmp_path / "encoding.png").stat().st_size > 10_000
