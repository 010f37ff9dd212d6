"""The speed of the model engine and the commands. Run with `python -m benchmarks.speed`."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import Targets, timed
from temloop import (
    Signal,
    decode,
    encode,
    format_spikes,
    load_scenario,
    write_calibration,
)
from temloop.bench.engines import board_for, play
from temloop.bench.stimulus import draw_stimulus
from temloop.bench.trial import calibrate_from, record
from tests.host import machines
from tests.host.machines import CASES

stamped = partial(machines.stamped, tick=62.5e-9)
targets = Targets()


def model_engine(scenario, circuit, machine):
    stimulus = draw_stimulus(scenario, seed=0)
    simulation, slow = timed(lambda: play(scenario, stimulus, circuit), time.perf_counter, repeats=1)
    theirs = decode(stamped(simulation.spikes), machine)
    # Input noise is played as 64 Diracs in each T, and those are nearly all of the work.
    for label, noise, speedup in (
        ("without input noise", replace(machine.noise, input=0.0), 1000),
        ("with input noise", machine.noise, 50),
    ):
        played = replace(machine, noise=noise)
        spikes, fast = timed(
            partial(encode, played, Signal(), stimulus.events, duration=stimulus.duration), time.perf_counter
        )
        apart = np.abs(decode(stamped(spikes), machine).time - theirs.time).max() / machine.time_scale
        targets.show(
            f"model engine, {label}: {fast * 1e3:.2f} ms for {stimulus.duration * 1e3:.0f} ms of signal, "
            f"{slow / fast:,.0f} times ngspice at {slow:.2f} s (target: {speedup}); "
            f"events agree to {apart:.1e} T (target: 1e-3)",
            slow > speedup * fast and apart < 1e-3,
        )


def command(*arguments):
    """Wall seconds and peak megabytes. A small launcher keeps this process's own memory out of the peak."""
    launcher = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    line = [sys.executable, "-c", launcher, sys.executable, *map(os.fspath, arguments)]
    seconds, peak = map(float, subprocess.run(line, capture_output=True, check=True).stdout.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def long_files(machine, calibration, folder):
    truth, table = machines.stream(2000, (3.5, 5), sizes=(2, 4.5), scale=1e-3), folder / "spikes.csv"
    first_cost, piece = None, encode(machine, Signal(), truth)
    for millions in (1, 10):
        count = start = 0
        with table.open("w") as file:
            # One run of the board, in pieces that each begin from a gap.
            while count < millions * 1e6:
                spikes = replace(piece, time=piece.time + start, gaps=[[start - 1, start - 0.5]])
                file.write(format_spikes(stamped(spikes), header=not count))
                count, start = count + len(spikes), start + 10
        seconds, megabytes = command("-m", "temloop", "decode", table, "--calibration", calibration)
        first_cost = first_cost or seconds / count
        targets.show(
            f"temloop decode, {count:,} spikes: {seconds:.1f} s, {seconds / count * 1e6:.2f} µs a spike, "
            f"{megabytes:.0f} MB (target: no more a spike than at 1 million, under 300 MB)",
            seconds / count <= first_cost and megabytes < 300,
        )


def short_commands(folder):
    def best(*arguments):
        return min(command(*arguments)[0] for _ in range(5))

    stream_case, board, fitted = CASES / "fire-stream", CASES / "board-a", folder / "board.json"
    bare, loaded = best("-c", "pass"), best("-c", "import numba")
    print(f"baselines: Python starts in {bare:.2f} s, and with Numba in {loaded:.2f} s")
    # A small decode mostly loads libraries and compiled code, so its time varies as the baseline's does.
    small = round(4 * loaded, 2)
    for label, target, arguments in (
        ("--help", 0.3, ["--help"]),
        (
            "calibrate board-a",
            10,
            ["calibrate", board / "calibration-spikes.csv", "--known", board / "known.csv", "-o", fitted],
        ),
        (
            "decode, scenario",
            small,
            ["decode", stream_case / "spikes.csv", "--scenario", stream_case / "scenario.toml"],
        ),
        ("decode, calibration", small, ["decode", board / "spikes.csv", "--calibration", fitted]),
    ):
        seconds = best("-m", "temloop", *arguments)
        targets.show(f"temloop {label}: {seconds:.2f} s (target: {target} s)", seconds <= target)


def main():
    scenario = load_scenario("rc-espline")
    circuit = board_for(scenario, "spice", seed=0)
    calibration = calibrate_from(scenario, record(scenario, "calibration", circuit, seed=0, port=False))
    machine = calibration.machine
    model_engine(scenario, circuit, machine)
    with tempfile.TemporaryDirectory() as folder:
        write_calibration(Path(folder, "calibration.json"), calibration)
        long_files(machine, Path(folder, "calibration.json"), Path(folder))
        short_commands(Path(folder))
    targets.exit()


if __name__ == "__main__":
    main()
