"""The decoder against the Cramér-Rao bound, and its resolution curve, in the model.

Run with `python -m benchmarks.limits [PICTURE]`. The kernel is the paper's: order 2, T = 1 s, ω = π/3.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.timing import Targets
from temloop import Signal, cramer_rao, decode
from temloop.report.drawing import STYLE
from tests.host.machines import fire, paper_machine, rms, stamped, stream

EVENTS, THRESHOLDS, TICK = 1000, (0.11, 0.03), 6.25e-5
SUPPORT, MEAN_SQUARE_SIZE = 2.0, 7 / 3
SPACINGS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9)  # in supports, each varied by a tenth
CURVE_THRESHOLD, CURVE_STREAMS, CURVE_EVENTS = 0.01, 4, 25
# Jitter in T, and the error in T and in amplitude within which an event counts as recovered.
CURVE_NOISES = {0.0: 1e-6, 1e-5: 0.02, 1e-4: 0.02, 1e-3: 0.02}
# What docs/decoder.md promises: at each jitter, the spacing from which this share is recovered; and the share
# that may be wrong but `ok` under the strongest jitter.
RESOLVED_FROM, LEAST_RECOVERED, MOST_WRONG = {0.0: 0.15, 1e-5: 0.15, 1e-4: 0.15, 1e-3: 0.3}, 0.97, 0.01


def against_the_bound(threshold, source, decibels):
    """An SNR is of the signal's power at the input (an event every 3 s), or of the threshold."""
    size = np.sqrt(MEAN_SQUARE_SIZE / 3) if source == "input" else threshold
    machine = paper_machine(threshold, **({source: size * 10 ** (-decibels / 20)} if decibels else {}))
    truth, tick = stream(EVENTS, (2.5, 3.5)), 0 if decibels else TICK
    spikes = fire(machine, truth)
    found = decode(stamped(spikes, tick) if tick else spikes, machine)
    nearest = np.abs(found.time - truth.time[:, None]).argmin(axis=1)
    errors = found.time[nearest] - truth.time, found.amplitude[nearest] - truth.amplitude
    stated = found.time_std[nearest], found.amplitude_std[nearest]
    ratios = [
        rms(error) / rms(bound)
        for error, bound in zip(errors, cramer_rao(machine, Signal(), truth, tick=tick), strict=True)
    ]
    held = [
        np.mean(np.abs(error) < 1.96 * deviation) for error, deviation in zip(errors, stated, strict=True)
    ]
    label = f"{source}, {decibels} dB" if decibels else source
    return (
        f"| {label} | {threshold} | {len(found)} | {np.sum(found.status != 'ok')} "
        f"| {ratios[0]:.2f}, {ratios[1]:.2f} | {held[0]:.0%}, {held[1]:.0%} |"
    ), max(ratios) <= 1.2 and min(held) >= 0.9 and max(held) <= 0.99


def resolution(jitter, spacing):
    """The share of events that are recovered and `ok`, and the number that are `ok` but 6 deviations off."""
    machine, recovered, wrong = paper_machine(CURVE_THRESHOLD, timing=jitter), 0, 0
    for seed in range(CURVE_STREAMS):
        truth = stream(CURVE_EVENTS, np.array([0.9, 1.1]) * spacing * SUPPORT, seed=seed)
        found = decode(fire(machine, truth, seed=seed), machine)
        nearest = np.abs(found.time[:, None] - truth.time).argmin(axis=1)
        late, larger = (
            np.abs(found.time - truth.time[nearest]),
            np.abs(found.amplitude - truth.amplitude[nearest]),
        )
        close = np.maximum(late, larger / np.abs(truth.amplitude[nearest])) < CURVE_NOISES[jitter]
        honest = close | (late < 6 * found.time_std) & (larger < 6 * found.amplitude_std)
        recovered += len(set(nearest[close & (found.status == "ok")]))
        wrong += np.sum(~honest & (found.status == "ok"))
    return recovered / (CURVE_STREAMS * CURVE_EVENTS), int(wrong)


def draw(curves, path):
    with rc_context(STYLE):
        figure = Figure((6.5, 3.4), layout="constrained")
        axes = figure.subplots()
        for (jitter, curve), marker in zip(curves.items(), "osD^", strict=True):
            label = f"jitter {jitter:.0e} T" if jitter else "no noise"
            axes.plot(
                SPACINGS, [100 * share for share, _ in curve], marker=marker, fillstyle="none", label=label
            )
        axes.set(
            xlabel="spacing, in supports",
            ylabel="recovered and ok, %",
            title="Diracs of either sign that overlap without end",
        )
        axes.legend()
        figure.savefig(path, dpi=110)


def main():
    targets = Targets()
    cases = [("timer", 0), *product(("input", "comparator"), (20, 40, 60))]
    with ProcessPoolExecutor() as pool:
        print(f"{EVENTS} events a row. Targets: error / bound at most 1.2, intervals hold 90 to 99 %.")
        print("| Noise | Threshold | Events | Flagged | Error / bound | Intervals hold |")
        for row in [
            pool.submit(against_the_bound, threshold, *case) for case, threshold in product(cases, THRESHOLDS)
        ]:
            targets.show(*row.result())
        curves = {
            jitter: list(pool.map(resolution, [jitter] * len(SPACINGS), SPACINGS)) for jitter in CURVE_NOISES
        }
    print("\n| Jitter / T |", *(f"{spacing} |" for spacing in SPACINGS), "Wrong but ok |")
    for jitter, curve in curves.items():
        shares, wrong = [share for share, _ in curve], sum(wrong for _, wrong in curve)
        targets.show(
            f"| {jitter:g} | " + " | ".join(f"{share:.0%}" for share in shares) + f" | {wrong} |",
            min(shares[SPACINGS.index(RESOLVED_FROM[jitter]) :]) >= LEAST_RECOVERED
            and wrong <= MOST_WRONG * len(SPACINGS) * CURVE_STREAMS * CURVE_EVENTS * (jitter > 1e-4),
        )
    if sys.argv[1:]:
        draw(curves, sys.argv[1])
    targets.exit()


if __name__ == "__main__":
    main()
