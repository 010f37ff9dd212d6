"""Random requirements through `temloop design`. Run with `python -m benchmarks.designs`.

Each must be refused with a change that works, or work at two seeds that `design` didn't try. Some of those
that are accepted then run in ngspice, beside their forecast.
"""

import argparse
import contextlib
import io
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.timing import Targets, timed
from temloop import TemloopError
from temloop.bench.engines import board_for
from temloop.bench.trial import calibrate_from, judge, record
from temloop.bench.waveform_trial import waveform_score
from temloop.cli import main as temloop
from temloop.decoder.warm_up import warm_up
from temloop.model.triggers import TRIGGERS
from temloop.scenario import parse_scenario
from temloop.scenario.mcu import PROFILES

SEEDS = 2, 3
MOST_AMPLITUDE_ERROR, MOST_WAVEFORM_ERROR = 0.05, 10 ** (-10 / 20)
NEAR_FOR_EVENTS, NEAR_FOR_WAVEFORMS = 3.0, 10 ** (6 / 20)
WAY_FORWARD = "It works with "


def requirement(seed):
    """Its largest signal is 100 µV to 5 V, and its time is 100 ns to 100 ms, both even in their logarithm.

    That time is a pulse's width, a waveform's Nyquist interval, or a twentieth of the others' spacing.
    """
    random = np.random.default_rng(seed)

    def between(least, most):
        return float(np.exp(random.uniform(np.log(least), np.log(most))))

    kind = random.choice(["pulses", "pulses", "steps", "diracs", "bandlimited"])
    volts, seconds, encoder = between(1e-4, 5), between(1e-7, 0.1), random.choice([*TRIGGERS, "biased"])
    options = ["--kind", kind, "--profile", random.choice(list(PROFILES))]
    options += ["--biased"] if encoder == "biased" else ["--encoder", encoder]
    spacing, size = seconds * (between(10, 1e4) if kind == "pulses" else 20), volts
    if kind == "bandlimited":
        options += ["--bandwidth", f"{0.5 / seconds:.3g}"]
    else:
        options += ["--spacing", f"{spacing:.3g}"]
    if kind == "pulses":
        shape = random.choice(["cos2", "gaussian", "rectangular"])
        options += ["--pulse-width", f"{seconds:.3g}", "--pulse-shape", shape]
    if kind == "diracs":
        size = volts * seconds / 20
    if kind != "bandlimited" and random.random() < 0.1:
        options += ["--burst-size", "2", "--burst-span", f"{spacing / between(20, 100):.3g}"]
    return [*map(str, options), "--amplitude", f"{size / between(1.5, 20):.3g}", f"{size:.3g}"]


def errors(text, engine, seed):
    """Of time and amplitude, or of the waveform; None if the board doesn't work."""
    scenario = parse_scenario(text).with_values({"engine": engine, "seed": seed})
    try:
        board = board_for(scenario, engine, seed=seed)
        known, test = (
            record(scenario, each, board, seed=seed, port=False) for each in ("calibration", "test")
        )
        calibration = calibrate_from(scenario, known)
        if scenario.signal.bandwidth:
            found = [waveform_score(*calibration.setup(), test).relative_error]
            works = found[0] <= MOST_WAVEFORM_ERROR
        else:
            score = judge(scenario, calibration, test.capture.spikes, test.stimulus.events, "refined").score
            found = score and [score.time_rms, score.amplitude_rms]
            works = score and not score.missed + score.invented and found[1] <= MOST_AMPLITUDE_ERROR
    except TemloopError:
        return None
    return found if works and not test.capture.statistics.lost_spikes else None


def design(options):
    """What the command prints, and what it tells."""
    printed, told = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(told),
        contextlib.suppress(SystemExit),
    ):
        temloop(["design", *options])
    return printed.getvalue(), told.getvalue()


def designed(seed):
    """The verdict, the scenario or the refusal, and the seconds that `design` took."""
    warm_up(waveform=True)
    options = requirement(seed)
    (text, told), seconds = timed(lambda: design(options), repeats=1)
    if text:
        verdict = "works" if all(errors(text, "model", each) for each in SEEDS) else "FAILS"
    else:
        change = told.partition(WAY_FORWARD)[2]
        kept = [each for each in options if each != "--biased" or "without --biased" not in change]
        leads_on = change and design([*kept, *change.replace("without --biased", "").split()])[0]
        verdict, text = "refused" if leads_on else "STUCK", told
    lines = text.strip().split("\n")
    said = lines[1] if verdict in ("works", "FAILS") else f"{lines[0][:200]}\n      {lines[-1]}"
    print(f"{seed:3} {verdict:8}{seconds:5.1f} s  {' '.join(options)}\n      {said}", flush=True)
    return verdict, text, seconds


def in_ngspice(seed, text):
    model, circuit = (errors(text, engine, 0) for engine in ("model", "spice"))
    most = NEAR_FOR_WAVEFORMS if len(model) == 1 else NEAR_FOR_EVENTS
    ratios = circuit and np.divide(circuit, model).round(2)
    verdict = "FAILS" if not circuit else "near" if (ratios <= most).all() else "apart"
    print(f"{seed:3} {verdict:8}ngspice over the model: {ratios}", flush=True)
    return verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("jobs", None), ("first", 1000), ("count", 100), ("ngspice", 15)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options, targets = parser.parse_args(), Targets()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs) as pool:
        verdicts, texts, seconds = zip(*pool.map(designed, seeds), strict=True)
        accepted = [index for index, verdict in enumerate(verdicts) if verdict in ("works", "FAILS")]
        chosen = accepted[: options.ngspice]
        circuits = list(
            pool.map(in_ngspice, (seeds[each] for each in chosen), (texts[each] for each in chosen))
        )
    print({each: verdicts.count(each) for each in sorted(set(verdicts))})
    print({each: circuits.count(each) for each in sorted(set(circuits))})
    print(f"design took {np.median(seconds):.1f} s of CPU at the median, and {max(seconds):.1f} s at most")
    targets.show("at least half are accepted", 2 * len(accepted) >= len(seeds))
    targets.show("all that are accepted work", "FAILS" not in verdicts)
    targets.show("every refusal has a way forward", "STUCK" not in verdicts)
    targets.show("design takes at most 20 s", max(seconds) <= 20)
    targets.show("all work in ngspice", "FAILS" not in circuits)
    targets.show("four in five are near their forecast", 5 * circuits.count("near") >= 4 * len(circuits))
    targets.exit()


if __name__ == "__main__":
    main()
