"""The speed of the decoder, the model engine and the commands. Run with `python -m benchmarks.speed`."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import interpolate, optimize

from temloop import (
    Events,
    IntegrateAndFire,
    Noise,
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
from temloop.model.signal import response
from tests.host import machines
from tests.host.machines import CASES

stamped = partial(machines.stamped, tick=62.5e-9)
EVENTS, BASELINE_EVENTS = 20_000, 300


def timed(work, clock=time.process_time, repeats=3):
    """The result, and the least time of a few runs."""
    seconds = []
    for _ in range(repeats):
        began = clock()
        result = work()
        seconds.append(clock() - began)
    return result, min(seconds)


def stream(count, spacing, sizes):
    random = np.random.default_rng(0)
    return Events(
        np.cumsum(random.uniform(*spacing, count)),
        random.uniform(*sizes, count) * random.choice([-1, 1], count),
    )


def least_squares_rate(machine, spikes, truth):
    """Spikes a second for one scipy fit an event. It is told each event's spikes, and judges nothing."""
    channel, scale = machine.channels[0], machine.time_scale
    shape, trigger = response(channel.kernel), channel.trigger
    lag = np.linspace(shape.start, shape.end, 20_001)
    integral = interpolate.CubicSpline(lag, shape(lag)).antiderivative()
    bounds = np.searchsorted(spikes.time, truth.time[: BASELINE_EVENTS + 1])

    def fit_all():
        for first, stop in pairwise(bounds):
            own = spikes.time[first:stop][spikes.time[first:stop] < spikes.time[first] + 2 * scale]
            start, end, sign = own[:-1] + trigger.dead_time, own[1:], spikes.polarity[first + 1]

            def residual(guess, start=start, end=end, sign=sign):
                early, late = (
                    np.clip(edge - start[0] - guess[0] * scale, lag[0], lag[-1]) for edge in (start, end)
                )
                return guess[1] * (integral(late) - integral(early)) / trigger.threshold - sign

            optimize.least_squares(residual, [-0.3, sign * np.abs(truth.amplitude).mean()])

    return (bounds[-1] - bounds[0]) / timed(fit_all)[1]


def decoding(label, machine, truth, stamp):
    spikes = stamp(encode(machine, Signal(), truth))
    found, seconds = timed(lambda: decode(spikes, machine))
    rate, baseline = len(spikes) / seconds, least_squares_rate(machine, spikes, truth)
    print(
        f"refined, {label}: {rate:,.0f} spikes/s, {rate / baseline:.0f} times least_squares "
        f"at {baseline:,.0f} (target: 200,000 and 20 times); {len(spikes) / len(truth):.0f} spikes an event, "
        f"{np.sum(found.status == 'ok')} of {len(truth)} ok"
    )


def harder_streams(ideal):
    """These have no target: they need a search, or a dense covariance."""
    pairs = load_scenario(CASES / "fire-bursts-2ch" / "scenario.toml")
    apart, overlapping = stream(300, (2.5, 4), (1, 2)), stream(300, (0.6, 1.8), (1, 2))
    bursts = Events(np.add.outer(apart.time, [0, 0.15]).ravel(), np.repeat(apart.amplitude, 2))
    finer = replace(ideal, channels=[replace(ideal.channels[0], trigger=IntegrateAndFire(0.01))])
    for label, machine, signal, truth in (
        ("overlapping", finer, Signal(), overlapping),
        ("pairs on two channels", pairs.machine, pairs.signal, bursts),
        ("input noise", replace(ideal, noise=Noise(input=0.01)), Signal(), apart),
    ):
        spikes = encode(machine, signal, truth)
        seconds = timed(partial(decode, spikes, machine, signal), repeats=2)[1]
        print(f"refined, {label}: {len(spikes) / seconds:,.0f} spikes/s")


def model_engine(scenario, circuit, machine):
    stimulus = draw_stimulus(scenario, seed=0)
    simulation, slow = timed(lambda: play(scenario, stimulus, circuit), time.perf_counter, repeats=1)
    spikes, fast = timed(
        lambda: encode(machine, Signal(), stimulus.events, duration=stimulus.duration), time.perf_counter
    )
    ours, theirs = (decode(stamped(each), machine) for each in (spikes, simulation.spikes))
    apart = np.abs(ours.time - theirs.time).max() / machine.time_scale
    print(
        f"model engine: {fast * 1e3:.2f} ms, {slow / fast:,.0f} times ngspice at {slow:.2f} s "
        f"(target: 1000), {stimulus.duration / fast:.0f} times real time (target: 1); "
        f"events agree to {apart:.1e} T (target: 1e-3)"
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
    truth, table = stream(2000, (3.5e-3, 5e-3), (2, 4.5)), folder / "spikes.csv"
    for millions in (1, 10):
        count = start = 0
        with table.open("w") as file:
            # One run of the board, in pieces that each begin from a gap.
            while count < millions * 1e6:
                spikes = encode(machine, Signal(), truth, seed=count)
                spikes = replace(spikes, time=spikes.time + start, gaps=[[start - 1, start - 0.5]])
                file.write(format_spikes(stamped(spikes), header=not count))
                count, start = count + len(spikes), start + 10
        seconds, megabytes = command("-m", "temloop", "decode", table, "--calibration", calibration)
        print(
            f"temloop decode, {count:,} spikes: {seconds:.1f} s, {seconds / count * 1e6:.2f} µs a spike, "
            f"{megabytes:.0f} MB (target: no more a spike than at 1 million, under 300 MB)"
        )


def short_commands(folder):
    def best(*arguments):
        return min(command(*arguments)[0] for _ in range(3))

    stream_case, board, fitted = CASES / "fire-stream", CASES / "board-a", folder / "board.json"
    bare, loaded = best("-c", "pass"), best("-c", "import numba")
    print(f"baselines: Python starts in {bare:.2f} s, and with Numba in {loaded:.2f} s")
    for label, target, arguments in (
        ("--help", 0.3, ["--help"]),
        (
            "calibrate board-a",
            10,
            ["calibrate", board / "calibration-spikes.csv", "--known", board / "known.csv", "-o", fitted],
        ),
        (
            "decode, scenario",
            1.5,
            ["decode", stream_case / "spikes.csv", "--scenario", stream_case / "scenario.toml"],
        ),
        ("decode, calibration", 1.5, ["decode", board / "spikes.csv", "--calibration", fitted]),
    ):
        print(f"temloop {label}: {best('-m', 'temloop', *arguments):.2f} s (target: {target} s)")


def main():
    ideal = load_scenario(CASES / "fire-stream" / "scenario.toml").machine
    decoding("ideal", ideal, stream(EVENTS, (2.1, 4), (1, 2)), lambda spikes: spikes)
    scenario = load_scenario("rc-espline")
    circuit = board_for(scenario, "spice", seed=0)
    calibration = calibrate_from(scenario, record(scenario, "calibration", circuit, seed=0, port=False))
    machine = calibration.machine
    decoding("calibrated", machine, stream(EVENTS, (3.5e-3, 5e-3), (2, 4.5)), stamped)
    harder_streams(ideal)
    model_engine(scenario, circuit, machine)
    with tempfile.TemporaryDirectory() as folder:
        write_calibration(Path(folder, "calibration.json"), calibration)
        long_files(machine, Path(folder, "calibration.json"), Path(folder))
        short_commands(Path(folder))


if __name__ == "__main__":
    main()
