"""Each way that ngspice can fail, with real ngspice."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from tem_circuits.errors import RunError, SpiceError
from tem_circuits.library import code_models, find_library, mismatch
from tem_circuits.ngspice import Job, check_installation, run_job
from tem_circuits.simulation import record_node
from tem_circuits.solving import solved
from tests.circuits.boards import LOUDEST, board

RC = "R1 in out 1k\nC1 out 0 1u"


def job(body=RC, duration=1e-3, timeout=60.0):
    deck = f"* test\nVin in 0 external\n{body}\n.tran 1u {duration} 0 1u\n.save none\n.end\n"
    return Job(deck, np.array([0, 1e-9, duration]), np.array([0.0, 1, 1]), ("out",), 1e-6, timeout, False)


@pytest.fixture
def workers(monkeypatch):
    """The worker processes that the test starts."""
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    return started


def test_step_response_of_an_rc_in_a_locale_with_a_decimal_comma(monkeypatch):
    monkeypatch.setenv("LC_ALL", "de_DE.UTF-8")
    time, volts = np.concatenate(list(run_job(job()))).T
    assert time[-1] == pytest.approx(1e-3)
    assert volts == pytest.approx(1 - np.exp(-time / 1e-3), abs=2e-6)


def test_a_bad_deck_is_quoted():
    with pytest.raises(SpiceError, match=r"(?s)failed before its first step.*unknown subckt.*absent"):
        list(run_job(job("X1 in out absent")))


def test_a_run_that_stops_early_is_a_failure():
    with pytest.raises(SpiceError, match=r"(?s)failed at t = 0\.000[45].* of 0\.001 s.*(too small|range)"):
        list(run_job(job("B1 0 out I = time > 0.5m ? (V(out) > 0 ? -1 : 1) : 0\nR1 out 0 1")))


def test_a_crash_is_named(workers):
    rows = run_job(job(duration=100))
    next(rows)
    workers[0].send_signal(signal.SIGKILL)
    with pytest.raises(SpiceError, match=r"crashed \(Killed.* of 100 s"):
        list(rows)


def test_a_hang_is_stopped(workers):
    rows = run_job(job(duration=100, timeout=2.5))
    next(rows)
    workers[0].send_signal(signal.SIGSTOP)
    with pytest.raises(SpiceError, match="hung at t = "):
        list(rows)
    assert workers[0].returncode == -signal.SIGKILL


def test_rows_arrive_during_the_run_and_closing_ends_it(workers):
    rows = run_job(job(duration=100))
    assert next(rows)[-1, 0] < 0.01
    assert workers[0].poll() is None
    rows.close()
    assert workers[0].poll() is not None


def test_missing_ngspice_gives_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setenv("NGSPICE_LIBRARY_PATH", str(tmp_path / "absent.so"))
    with pytest.raises(SpiceError, match=r"`(sudo apt-get|brew) install ngspice libngspice"):
        list(run_job(job()))


def test_a_script_with_no_main_guard_may_use_a_pool_and_leave_a_run_open(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing\n"
        "from tests.circuits.test_ngspice import job, run_job\n"
        "def last(): return list(run_job(job()))[-1][-1, 1]\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool: print(last(), pool.apply(last))\n"
        "next(left_running := run_job(job(duration=100)))\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, script], env=environment, text=True)
    assert [float(word) for word in output.split()] == pytest.approx([1 - np.exp(-1)] * 2, abs=1e-5)


def test_the_users_spiceinit_is_not_read(monkeypatch, tmp_path):
    (tmp_path / ".spiceinit").write_text("* mine\nquit\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert list(run_job(job()))[-1][-1, 1] == pytest.approx(1 - np.exp(-1), abs=1e-5)


def test_missing_code_models_are_named(monkeypatch, tmp_path):
    (tmp_path / "analog.cm").touch()
    monkeypatch.setenv("NGSPICE_CODE_MODELS", str(tmp_path))
    with pytest.raises(SpiceError, match=r"lacks: spice2poly\.cm, for POLY sources; xtradev\.cm"):
        list(run_job(job()))


@pytest.fixture
def other_models(monkeypatch, tmp_path):
    """A copy of the code models, installed beside a program that says it is ngspice 7."""
    folder, program = tmp_path / "lib" / "ngspice", tmp_path / "bin" / "ngspice"
    shutil.copytree(code_models(find_library())[0].parent, folder)
    program.parent.mkdir()
    program.write_text("#!/bin/sh\necho '******\n** ngspice-7 : Circuit level simulation program'\n")
    program.chmod(0o755)
    monkeypatch.setenv("NGSPICE_CODE_MODELS", str(folder))
    return folder


def test_code_models_that_the_library_cant_run_give_one_message_and_no_retries(other_models, workers):
    shutil.copy(other_models / "xtradev.cm", other_models / "analog.cm")
    expected = r"^ngspice's library, \S+ is version \d\d.* are version 7, .* set NGSPICE_CODE_MODELS [^\n]*$"
    with pytest.raises(SpiceError, match=expected) as caught:
        solved(board(), lambda circuit: record_node(circuit, *LOUDEST, circuit.lanes[0].output))
    # `solved` tries other settings only after a RunError.
    assert not isinstance(caught.value, RunError)
    assert sum("tem_circuits.worker" in each.args for each in workers) == 2


def test_versions_that_differ_and_work_are_neither_refused_nor_blamed(other_models):
    check_installation()
    with pytest.raises(RunError, match="unknown subckt"):
        list(run_job(job("X1 in out absent")))


@pytest.mark.parametrize(
    ("library", "remedy"),
    [
        ("/usr/lib/any/libngspice.so.0", "`sudo apt-get install ngspice=$(dpkg-query -W -f '${Version}' "),
        ("/opt/homebrew/Cellar/libngspice/46/lib/libngspice.0.dylib", "`brew upgrade ngspice libngspice`"),
        ("/opt/own/lib/libngspice.so", "set NGSPICE_CODE_MODELS to the folder of ngspice 46's"),
    ],
)
def test_the_remedy_suits_the_installation(other_models, monkeypatch, library, remedy):
    monkeypatch.delenv("NGSPICE_CODE_MODELS")
    monkeypatch.setattr(shutil, "which", lambda name: name)
    assert remedy in mismatch(library, "46", other_models)
    assert not mismatch(library, "7", other_models)
