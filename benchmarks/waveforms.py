"""The waveform decoder's speed beside a dense solver, its memory, and each trigger's circuit.

Run with `python -m benchmarks.waveforms [RECORDING START]`. With a recording, such as speech, a tenth of a
second of it from START goes through the circuits in place of their examples' noise.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import sici

from benchmarks.timing import Targets, timed
from temloop import Waveform, decode, encode, load_scenario, run_scenario
from temloop.files.tables import format_spikes
from temloop.model.score import decibels, rms
from temloop.report.summary import what_to_improve
from tests.host.machines import only, stamped

BANDWIDTH, RATE, TICK, DENSE_SPIKES = 3600.0, 8000.0, 1 / 16e6, 1000
LEAST_DECIBELS = {"biased": 45, "sigma-delta": 45, "level-crossing": 0}
SECONDS, REPEATS = 10, 60


def noise(seconds):
    random, count = np.random.default_rng(0), round(seconds * RATE)
    lines = np.fft.rfft(random.normal(size=count)) * (np.fft.rfftfreq(count, 1 / RATE) < 0.97 * BANDWIDTH)
    value = np.fft.irfft(lines, count) * np.sin(np.pi * np.arange(count) / count) ** 0.1
    return Waveform(np.arange(count) / RATE, value / np.abs(value).max())


def dense(time, trigger, at):
    """Lazar and Tóth's solution: a sinc at the middle of each interval, and a pseudo-inverse."""
    middles = (time[1:] + time[:-1]) / 2
    areas = np.diff(sici(2 * np.pi * BANDWIDTH * (time[:, None] - middles))[0], axis=0) / np.pi
    weights = np.linalg.pinv(areas, 1e-8) @ (trigger.threshold - trigger.bias * np.diff(time))
    return 2 * BANDWIDTH * np.sinc(2 * BANDWIDTH * (at[:, None] - middles)) @ weights


def quality(found, truth, kept):
    return decibels(
        rms(np.interp(truth.time[kept], found.time, found.value) - truth.value[kept]) / rms(truth.value[kept])
    )


def speed(targets, scenario, truth, spikes):
    found, seconds = timed(lambda: decode(spikes, scenario.machine, scenario.signal, rate=RATE))
    ratio = quality(found, truth, slice(len(truth) // 10, -len(truth) // 10))
    targets.show(
        f"temloop: {len(spikes) / seconds:,.0f} spikes/s, {ratio:.1f} dB", len(spikes) / seconds > 1e5
    )
    time = spikes.time[len(spikes) // 2 :][:DENSE_SPIKES]
    kept = (truth.time > time[DENSE_SPIKES // 10]) & (truth.time < time[-DENSE_SPIKES // 10])
    value, seconds = timed(lambda: dense(time, scenario.machine.channels[0].trigger, truth.time[kept]))
    own = quality(Waveform(truth.time[kept], value), truth, kept)
    targets.show(
        f"dense, on {DENSE_SPIKES} spikes: {DENSE_SPIKES / seconds:,.0f} spikes/s, {own:.1f} dB",
        abs(own - ratio) < 6,
    )


def memory(targets, spikes):
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "long.csv").open("w") as file:
            for repeat in range(REPEATS):
                file.write(
                    format_spikes(replace(spikes, time=spikes.time + repeat * SECONDS), header=not repeat)
                )
        # A shell forks it, so that this process's own peak isn't counted.
        script = "import os, resource, sys; os.system(sys.argv[1]); print(resource.getrusage(-1).ru_maxrss)"
        command = f"'{sys.executable}' -m temloop decode long.csv --scenario biased > {os.devnull}"
        done = subprocess.run(
            [sys.executable, "-c", script, command], cwd=folder, capture_output=True, check=True
        )
    megabytes = int(done.stdout) / 1e3
    targets.show(
        f"ten minutes, {REPEATS * len(spikes):,} spikes: {megabytes:.0f} MB",
        megabytes < 300 and b"temloop:" not in done.stderr,
    )


def circuits(targets, recording=None, start=0.0):
    for name, least in LEAST_DECIBELS.items():
        scenario = load_scenario(name)
        if recording:
            cut = {
                "file": Path(recording).resolve(),
                "start": float(start),
                "end": float(start) + 0.1,
                "peak": 1,
            }
            scenario = scenario.with_values({"stimulus": {"recording": cut}})
        result = run_scenario(scenario)
        ratio = decibels(rms(result.error) / rms(result.truth.value))
        targets.show(f"{name}, in ngspice: {ratio:.1f} dB. {what_to_improve(result)}", ratio > least)


if __name__ == "__main__":
    targets = Targets()
    if len(sys.argv) == 1:
        scenario, truth = load_scenario("biased"), noise(SECONDS)
        spikes = stamped(encode(scenario.machine, scenario.signal, truth), TICK)
        speed(targets, scenario, truth, spikes)
        memory(targets, only(spikes, spikes.time < SECONDS))
    circuits(targets, *sys.argv[1:])
    targets.exit()
