"""The whole loop: calibrate a drawn board, test it, score each method, and write it all down."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from temloop.bench.advice import broken_promises, circuit_warnings, simulation_warnings, waveform_warnings
from temloop.bench.board import Circuit, Encoder
from temloop.bench.budget import error_budget, play_finely
from temloop.bench.engines import Board, Progress, board_for, drawn, ready_for
from temloop.bench.probe import check_not_stuck
from temloop.bench.samples import events_in_samples
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import draw_stimulus
from temloop.bench.traces import first_traces
from temloop.bench.trial import (
    Take,
    calibrate_from,
    check_known_events,
    judge,
    pairing_distance,
    record,
    true_events,
)
from temloop.bench.uniform import compare
from temloop.bench.waveform_trial import judge_waveform
from temloop.commands.run_files import check_replaceable, save_failure, save_result
from temloop.decoder import METHODS
from temloop.decoder.warm_up import warm_up
from temloop.model.errors import InputError, TemloopError
from temloop.model.records import Events
from temloop.model.score import score
from temloop.report.result import EventResult, RunResult
from temloop.report.verdict import with_cause
from temloop.scenario import Scenario

MOST_EVENTS = 20_000
DECODING = "Calibrating and decoding"

Stages = Callable[[str, float], object]


def run_scenario(
    scenario: Scenario,
    out: str | PathLike[str] | None = None,
    *,
    warn: Callable[[str], object] = lambda sentence: None,
    progress: Stages = lambda stage, done: None,
    uniform: bool = True,
) -> RunResult:
    """Take the scenario through its engine, the mcu and a serial port, and write the run's files to `out`.

    An earlier run in `out` is replaced once this one has ended. If the board gives no result, its spikes and
    a page with the cause are written before the error is raised. `warn` gets each warning as it arises, and
    `progress` gets a stage's name and the fraction of it that is done. Without `uniform`, no ordinary
    converter is tried.
    """
    folder = None if out is None else Path(out)
    if folder:
        check_replaceable(folder, scenario)
    check_known_events(scenario)
    scenario = ready_for(scenario, scenario.engine, folder, progress=partial(progress, "ngspice: trial"))
    stimulus = draw_stimulus(scenario, seed=scenario.seed)
    events_to_play = stimulus.events
    if events_to_play is not None and len(events_to_play) > MOST_EVENTS:
        raise InputError(
            f"{scenario.name}: a run holds at most {MOST_EVENTS:,} events, not {len(events_to_play):,}; "
            "for more, use `temloop encode` and `temloop decode`"
        )
    warnings: list[str] = []

    def tell(sentences: list[str], prefix: str = "") -> None:
        for sentence in sentences:
            warnings.append(prefix + sentence)
            warn(prefix + sentence)

    tell(broken_promises(scenario) + waveform_warnings(scenario, stimulus))
    truth = true_events(scenario, stimulus)
    circuit = board_for(scenario, scenario.engine, seed=scenario.seed)
    tell(circuit_warnings(scenario, circuit), "circuit: ")
    takes: list[Take] = []
    try:
        *takes, fine = _record_takes(scenario, circuit, progress)
        for name, take in zip(("calibration", "test"), takes, strict=True):
            tell(simulation_warnings(take.simulation) + take.capture.statistics.problems(), f"{name} run: ")
            check_not_stuck(scenario, take.stimulus, take.simulation, folder)
        progress(DECODING, 0.0)
        result = _judged(scenario, circuit, takes, fine, truth, tell, progress)
    except TemloopError as error:
        if not folder:
            raise
        cause = with_cause(str(error).removeprefix(f"{scenario.name}: "), warnings)
        save_failure(folder, scenario, cause, warnings, takes)
        raise type(error)(f"{error}\nWhat the run recorded is in {folder / 'report.html'}") from error
    try:
        result = replace(result, uniform=compare(result, takes[1].stimulus) if uniform else None)
    except InputError as error:
        tell([f"no ordinary converter could be tried: {error}"])
    result = replace(result, warnings=tuple(warnings))
    progress(DECODING, 1.0)
    if folder:
        save_result(folder, result, *takes)
    return result


def _judged(
    scenario: Scenario,
    circuit: Board,
    takes: list[Take],
    fine: Simulation | None,
    truth: Events | None,
    tell: Callable[[list[str]], None],
    progress: Stages,
) -> RunResult:
    known, test = takes
    calibration = calibrate_from(scenario, known)
    tell([f"calibration: {sentence}" for sentence in calibration.quality.warnings])
    board = drawn(circuit)
    if not scenario.states_machine:
        scenario = replace(scenario, machine=replace(scenario.machine, channels=calibration.machine.channels))
    bench = RunResult(
        scenario=scenario,
        recording=test.stimulus.recording,
        spikes=test.capture.spikes,
        link=test.capture.statistics,
        traces={},
        input_scale=board.input_scale if board else None,
        calibration=calibration,
    )
    judged: RunResult
    if scenario.signal.bandwidth:
        judged, shown = judge_waveform(bench, test, fine, tell), None
    else:
        judged = _judge_events(bench, test, fine, truth, progress)
        # A recording's first event may come after the short run in ngspice has ended.
        shown = test.stimulus.events or (None if fine else judged.events[judged.events.status == "ok"])
    return replace(judged, traces=first_traces(scenario, test, fine, board, shown))


def _judge_events(
    bench: RunResult, test: Take, fine: Simulation | None, truth: Events | None, progress: Stages
) -> EventResult:
    scenario, calibration, played = bench.scenario, bench.calibration, test.stimulus.played
    outcomes = {
        method: judge(scenario, calibration, bench.spikes, truth, method, played, partial(progress, DECODING))
        for method in METHODS
    }
    events, within = outcomes["refined"].events, pairing_distance(scenario, recorded=bool(played))
    if events is None:
        raise InputError(f"{scenario.name}: {outcomes['refined'].refusal}")
    spikes = test.simulation.spikes, fine.spikes if fine else None
    shared: dict[str, Any] = vars(bench) | {
        "budget": error_budget(scenario, calibration, test.stimulus.events or events, *spikes)
    }
    result = EventResult(**shared, truth=truth, outcomes=outcomes, within=within)
    if not played:
        return result
    shown = events_in_samples(scenario, played, events, partial(progress, "Finding the samples' own events"))
    against = score(events, shown, scenario.machine.time_scale, within=within)
    return replace(result, in_samples=shown, against_samples=against)


def _record_takes(
    scenario: Scenario, circuit: Board, progress: Stages
) -> tuple[Take, Take, Simulation | None]:
    """The calibration run, the test run and the solver's check.

    Each ngspice is a process of its own, and the decoder is compiled here meanwhile.
    """
    seed = scenario.seed
    if not isinstance(circuit, Circuit | Encoder):
        return (
            record(scenario, "calibration", circuit, seed=seed),
            record(scenario, "test", circuit, seed=seed, progress=partial(progress, "Playing the recording")),
            None,
        )
    stopping, one_at_a_time = threading.Event(), threading.Lock()

    def stage(name: str) -> Progress:
        def advance(done: float) -> None:
            if stopping.is_set():
                raise CancelledError
            with one_at_a_time:
                progress(f"ngspice: {name}", done)

        return advance

    stimulus = draw_stimulus(scenario, seed=seed)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            known = pool.submit(
                record, scenario, "calibration", circuit, seed=seed, progress=stage("known signal")
            )
            test = pool.submit(record, scenario, "test", circuit, seed=seed, progress=stage("test signal"))
            fine = pool.submit(play_finely, scenario, stimulus, circuit, stage("solver check"))
            jobs: list[Future[Any]] = [known, test, fine]
            warm_up(waveform=bool(scenario.signal.bandwidth))
            for job in wait(jobs, return_when=FIRST_EXCEPTION).done:
                job.result()
            return known.result(), test.result(), fine.result()
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)
