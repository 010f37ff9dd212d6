"""The ngspice engine: convergence, speed and memory. Run with `python -m benchmarks.ngspice`."""

import os
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.timing import Targets
from temloop.bench.board import Circuit, build_circuit
from temloop.bench.spice import simulate, stream
from temloop.bench.stimulus import draw_stimulus, to_waveform
from temloop.model.records import Waveform
from temloop.scenario import example_text, parse_scenario

EXAMPLE = "rc-espline"
TICK = 62.5e-9
SEEDS = (1, 2, 3)
targets = Targets()


def board(count: int, seed: int) -> tuple[Circuit, Waveform]:
    scenario = parse_scenario(example_text(EXAMPLE))
    scenario = replace(scenario, stimulus=scenario.stimulus.model_copy(update={"count": count}))
    return build_circuit(scenario, seed=seed), to_waveform(scenario, draw_stimulus(scenario, seed=seed))


def cpu_seconds() -> float:
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def convergence() -> None:
    for seed in SEEDS:
        circuit, stimulus = board(16, seed)
        usual = circuit.build.solver
        solver = replace(usual, reltol=usual.reltol / 1000, max_step=usual.max_step / 8)
        tighter = replace(circuit, build=replace(circuit.build, solver=solver))
        first, second = (simulate(one, stimulus).spikes.time for one in (circuit, tighter))
        moved = np.median(np.abs(first - second)) if len(first) == len(second) else np.nan
        targets.show(
            f"seed {seed}: {len(first)} spikes (baseline, reltol / 1000 and max_step / 8: {len(second)}); "
            f"the median moves {moved * 1e9:.1f} ns (target: the same count, under {TICK * 1e9:g} ns)",
            moved < TICK,
        )


def cost(count: int) -> tuple[float, float]:
    """CPU seconds a pulse, and the most megabytes that this process and ngspice held."""
    circuit, stimulus = board(count, SEEDS[0])
    us, megabytes, began = psutil.Process(), 0.0, cpu_seconds()
    for index, _ in enumerate(stream(circuit, stimulus)):
        if index % 20 == 0:
            megabytes = max(megabytes, sum(one.memory_info().rss for one in (us, *us.children())) / 1e6)
    return (cpu_seconds() - began) / count, megabytes


def scaling() -> None:
    (short, small), (long, large) = cost(20), cost(200)
    targets.show(f"CPU a pulse at 200 pulses: {long:.3f} s (at 20: {short:.3f} s)", long < 1.3 * short)
    targets.show(f"memory at 200 pulses: {large:.0f} MB (at 20: {small:.0f} MB)", large < 1.3 * small)


def parallel() -> None:
    cores = os.cpu_count() or 1
    boards = [board(30, seed) for seed in range(cores)]
    seconds = []
    for batch in (boards[:1], boards):
        began = time.perf_counter()
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(lambda run: simulate(*run), batch))
        seconds.append(time.perf_counter() - began)
    line = f"{cores} boards at once: {seconds[1]:.1f} s (one: {seconds[0]:.1f} s)"
    targets.show(line, seconds[1] < 1.5 * seconds[0])


if __name__ == "__main__":
    convergence()
    scaling()
    parallel()
    targets.exit()
