"""Real processes: a killed sweep, a dying worker, and a Dask cluster on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from temloop.model.errors import TemloopError
from temloop.sweep import cluster
from temloop.sweep.local import local_workers
from temloop.sweep.plan import plan_points
from temloop.sweep.results import Board, Sensitivity
from temloop.sweep.run import sweep_scenario
from temloop.sweep.tasks import Task

BOARDS = 3
PATIENCE = 240
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def start(stack, *arguments):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)])
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def saved(out):
    path = out / "results.jsonl"
    return path.read_text().split("\n")[:-1] if path.exists() else []


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def killed_and_resumed(scenario, folder):
    (folder / "small.toml").write_text(scenario.source.text)
    out = folder / "local"
    with ExitStack() as stack:
        command = start(stack, "temloop", "sweep", folder / "small.toml", "--out", out, "--jobs", 1)
        wait_for(lambda: len(saved(out)) > 3 or command.poll() is not None)
        (worker,) = psutil.Process(command.pid).children()
    wait_for(lambda: not is_running(worker))
    before = saved(out)
    with (out / "results.jsonl").open("a") as file:
        file.write('{"kind": "boa')
    summary = sweep_scenario(scenario, out, boards=BOARDS, jobs=1)
    seeds = [json.loads(line)["seed"] for line in saved(out)[3:]]
    assert saved(out)[: len(before)] == before and seeds == list(range(len(seeds)))
    return out, summary


def resumed_on_a_cluster_that_loses_a_worker(scenario, folder, begun):
    from distributed import Client

    out, contact = folder / "cluster", folder / "scheduler.json"
    out.mkdir()
    (out / "results.jsonl").write_text("\n".join([*begun, ""]))
    with ExitStack() as stack:
        start(stack, "distributed.cli.dask_scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", contact)
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        options = [address, *LOOPBACK, "--no-nanny", "--nthreads", 1, "--local-directory", folder]
        workers = [start(stack, "distributed.cli.dask_worker", *options, "--name", name) for name in "ab"]
        client = stack.enter_context(Client(address, set_as_default=False, timeout=PATIENCE))
        client.wait_for_workers(2, timeout=PATIENCE)
        names = {at: info["name"] for at, info in client.scheduler_info()["workers"].items()}

        def kill_a_busy_worker(stage, done):
            if stage == "Boards" and done == 1 / BOARDS:
                busy = next(at for at, tasks in client.processing().items() if tasks)
                workers["ab".index(names[busy])].kill()

        sweep_scenario(scenario, out, boards=BOARDS, scheduler=address, progress=kill_a_busy_worker)
        assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
    return out


def test_results_are_the_same_after_a_kill_here_or_on_a_cluster(small, tmp_path):
    local, summary = killed_and_resumed(small, tmp_path)
    remote = resumed_on_a_cluster_that_loses_a_worker(small, tmp_path, saved(local)[:3])
    assert sorted(saved(remote)) == sorted(saved(local)[: 3 + BOARDS])
    for name in ("summary.json", "boards.csv", "parts.csv", "sweep.png"):
        assert (remote / name).read_bytes() == (local / name).read_bytes()

    # The model engine's boards really differ: 2 % parts defeat one calibration for all, as their slopes say.
    (finding,) = summary.findings
    own, shared = (finding.tallies[name].rms["amplitude"] for name in ("own", "shared"))
    assert finding.tallies["own"].passed == BOARDS and own.max() < 1e-3 < shared.min()
    assert finding.blame["amplitude"].explained > 0.8


class Fatal:
    """Ends the process that unpickles it, as a crash would."""

    def __reduce__(self):
        return os._exit, (3,)


def test_a_process_that_dies_costs_only_its_task(small):
    (point,) = plan_points(small, {}, boards=1, ideal=False)
    tasks = [
        Task(Board(point=0, seed=0), Fatal(), {}, False),
        Task(Sensitivity(point=0), "", point.files, False),
    ]
    with local_workers(1) as workers:
        results = {result.kind: result for result in workers(tasks)}
    assert results["board"].failure == "the worker process died 2 times (exit code 3)"
    assert results["sensitivity"].effects


def test_a_scheduler_that_does_not_answer(small, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(TemloopError, match="no Dask scheduler answered"):
            sweep_scenario(small, tmp_path / "out", scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")
    assert not (tmp_path / "out").exists()


def test_without_dask(small, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(TemloopError, match=r"pip install 'dask\[distributed\]'"):
        sweep_scenario(small, tmp_path, scheduler="unused")
