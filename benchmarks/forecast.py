"""The demo's board on ten seeds, with its parts' noise, hum and a change of temperature, beside the bound.

Run with `python -m benchmarks.forecast [ENGINE]`. The gain that all pulses share is taken out, as spikes
can't show it.
"""

import sys

import numpy as np

from benchmarks.timing import Targets
from temloop import load_scenario, run_scenario
from temloop.model.score import rms

SEEDS, MOST_RATIO, LEAST_OK = range(10), 1.5, 0.95


def main(engine="spice"):
    errors, bounds, gains, sound, wrong = [], [], [], [], 0
    for seed in SEEDS:
        scenario = load_scenario("rc-espline").with_values({"seed": seed, "engine": engine})
        result = run_scenario(scenario)
        found, truth = result.events, result.truth
        wrong += result.score.missed + result.score.invented
        sound += list(found.status == "ok")
        if len(found) == len(truth):
            shares = found.amplitude / truth.amplitude - 1
            errors.append((rms(found.time - truth.time) / scenario.machine.time_scale, shares.std(ddof=1)))
            bounds.append(result.budget.bound)
            gains.append(shares.mean())
    targets, pooled = Targets(), [np.sqrt(np.mean(np.square(each), axis=0)) for each in (errors, bounds)]
    targets.show(
        f"{len(sound)} pulses: {wrong} missed or invented, {sum(sound)} ok",
        not wrong and np.mean(sound) >= LEAST_OK,
    )
    for name, error, bound in zip(("time, in T", "amplitude"), *pooled, strict=True):
        targets.show(
            f"{name}: rms {error:.2e}, {error / bound:.2f} times the bound", error < MOST_RATIO * bound
        )
    print(f"common gain change: rms {rms(np.array(gains)):.2e}")
    targets.exit()


if __name__ == "__main__":
    main(*sys.argv[1:])
