"""Accuracy of the bundled examples, board by board. Run with `python -m benchmarks.accuracy [NAME ...]`.

Each seed draws other parts and other signals. `--keep DIR` keeps the captures, so that a change to the
decoder or the calibration can be judged without running ngspice again.
"""

import argparse
import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.timing import Targets
from temloop.bench.budget import all_noise, bound_errors
from temloop.bench.engines import board_for
from temloop.bench.trial import calibrate_on, judge, record
from temloop.decoder import METHODS
from temloop.files.outputs import write_files
from temloop.files.tables import format_events, read_events
from temloop.link.sources import read_spikes
from temloop.model.errors import TemloopError
from temloop.model.score import Score, rms
from temloop.report.result import Errors
from temloop.report.summary import in_t, percent
from temloop.scenario import Scenario, example_names, load_scenario
from temloop.scenario.saving import portable_files

SINGLE_EVENTS = Errors(1e-3, 5e-3)
TARGETS = {
    ("rc-espline", "approx"): Errors(1e-3, 2e-3),
    ("rc-espline", "refined"): Errors(2e-4, 5e-4),
    ("bursts-2ch", "refined"): Errors(1e-2, 5e-2),
    ("overlap", "refined"): Errors(1e-3, math.inf),
    **{
        (name, "refined"): SINGLE_EVENTS for name in ("resonator", "plain-rc", "order-4", "steps", "crossing")
    },
}
MAIN_EXAMPLE, MAIN_SEEDS, OTHER_SEEDS = "rc-espline", 10, 3
# The main example's errors over the bound, and its share of flagged events.
MOST_RATIO, MOST_FLAGGED = 1.5, 0.05
# A board's amplitudes share one error of gain, so all can be covered, and there is no upper mark.
LEAST_COVERAGE = 0.9


@dataclass(frozen=True)
class Board:
    """A method that doesn't apply has no score."""

    scores: dict[str, Score]
    bound: Errors


def capture(scenario: Scenario, folder: Path) -> None:
    files, saved = portable_files(scenario, folder), folder / "scenario.toml"
    if saved.exists() and saved.read_text() == files["scenario.toml"]:
        return
    circuit = board_for(scenario, scenario.engine, seed=scenario.seed)
    for purpose, spikes, events in (
        ("calibration", "calibration.bin", "known.csv"),
        ("test", "capture.bin", "truth.csv"),
    ):
        take = record(scenario, purpose, circuit, seed=scenario.seed)
        files = {spikes: take.capture.data, events: format_events(take.stimulus.events), **files}
    write_files(folder, files)


def try_board(name: str, seed: int, kept: Path) -> Board:
    scenario, folder = load_scenario(name).with_values({"seed": seed}), kept / f"{Path(name).stem}-{seed}"
    capture(scenario, folder)
    known = read_spikes(folder / "calibration.bin"), read_events(folder / "known.csv")
    calibration = calibrate_on(scenario, *known)
    spikes, truth = read_spikes(folder / "capture.bin"), read_events(folder / "truth.csv")
    scores = {method: judge(scenario, calibration, spikes, truth, method).score for method in METHODS}
    bound = bound_errors(scenario, calibration, truth, all_noise(scenario), timer=True)
    return Board({method: score for method, score in scores.items() if score}, bound)


def pooled(scores: list[Score]) -> Errors:
    times, amplitudes = zip(*((score.time_errors, score.amplitude_errors) for score in scores), strict=True)
    return Errors(rms(np.concatenate(times)), rms(np.concatenate(amplitudes)))


def both(errors: Errors) -> str:
    return f"{in_t(errors.time)} T, {percent(errors.amplitude)}"


def print_errors(targets: Targets, name: str, boards: list[Board]) -> None:
    for method in METHODS:
        scores = [board.scores[method] for board in boards if method in board.scores]
        if not scores:
            print(f"{name:14}{method:9}doesn't apply")
            continue
        counts = [
            sum(getattr(score, kind) for score in scores)
            for kind in ("found", "missed", "invented", "flagged")
        ]
        worst = Errors(*np.max([(score.time_rms, score.amplitude_rms) for score in scores], axis=0))
        tally, met = "/".join(map(str, counts)), True
        if target := TARGETS.get((name, method)):
            met = not any(counts[1:3]) and worst.time <= target.time and worst.amplitude <= target.amplitude
        goal = both(target) if target else ""
        targets.show(f"{name:14}{method:9}{tally:16}{both(pooled(scores)):22}{both(worst):22}{goal}", met)


def print_limits(targets: Targets, name: str, boards: list[Board]) -> None:
    """Without the change of gain that all of a board's events share, which spikes can't show."""
    scores = [board.scores["refined"] for board in boards]
    bound = Errors(*(rms(column) for column in np.transpose([board.bound for board in boards])))
    scatter = rms(np.array([score.amplitude_errors.std(ddof=1) for score in scores]))
    ratios = np.divide((pooled(scores).time, scatter), bound)
    found = sum(score.found for score in scores)
    # One example has few events, so it is allowed three deviations of the binomial law.
    covered, holds = coverage(
        scores, LEAST_COVERAGE - 3 * math.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / found)
    )
    is_near = ratios.max() <= MOST_RATIO and sum(score.flagged for score in scores) <= MOST_FLAGGED * found
    line = f"{name:14}{both(bound):24}{', '.join(f'{ratio:.3g}' for ratio in ratios):22}{covered}"
    targets.show(line, holds and (name != MAIN_EXAMPLE or is_near))


def coverage(scores: list[Score], least: float) -> tuple[str, bool]:
    found = [score for score in scores if score.found]
    shares = np.average([score.coverage for score in found], axis=0, weights=[score.found for score in found])
    return ", ".join(f"{share:.0%}" for share in shares) + f" (target: {least:.0%})", shares.min() >= least


def main() -> None:
    examples = map(load_scenario, example_names())
    of_events = [each.name for each in examples if each.states_machine and not each.signal.bandwidth]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=of_events, help="examples or scenario files")
    parser.add_argument(
        "--seeds", type=int, help=f"default: {MAIN_SEEDS} for {MAIN_EXAMPLE}, else {OTHER_SEEDS}"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR")
    parser.add_argument("--jobs", type=int, help="default: all cores")
    options = parser.parse_args()

    print("The ideal method is the baseline: the paper's, with the nominal kernel.")
    print(f"{'found/missed/invented/flagged':>37}  {'rms, all boards':22}{'rms, worst board':22}target")
    results, targets = {}, Targets()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(options.jobs) as pool:
        jobs = {
            name: [
                pool.submit(try_board, name, seed, options.keep or Path(scratch))
                for seed in range(options.seeds or (MAIN_SEEDS if name == MAIN_EXAMPLE else OTHER_SEEDS))
            ]
            for name in options.names
        }
        for name, boards in jobs.items():
            try:
                results[name] = [board.result() for board in boards]
            except TemloopError as error:
                targets.show(f"{name:14}{error}", False)
            else:
                print_errors(targets, name, results[name])

    print(f"\n{'refined':14}{'Cramér-Rao bound':24}{'error / bound':22}95 % intervals hold")
    for name, boards in results.items():
        print_limits(targets, name, boards)
    simulated = [name for name in results if load_scenario(name).engine == "spice"]
    if scores := [board.scores["refined"] for name in simulated for board in results[name]]:
        covered, holds = coverage(scores, LEAST_COVERAGE)
        targets.show(f"{'all through ngspice':60}{covered}", holds)
    targets.exit()


if __name__ == "__main__":
    main()
