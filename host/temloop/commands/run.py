"""The whole loop: calibrate a drawn board, test it, score each method, and write it all down."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from temloop.bench.advice import broken_promises, circuit_warnings, simulation_warnings, waveform_warnings
from temloop.bench.board import Circuit, Encoder
from temloop.bench.budget import error_budget, play_finely
from temloop.bench.engines import Progress, board_for, ready_for
from temloop.bench.probe import PLOT, check_not_stuck
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import draw_stimulus
from temloop.bench.traces import first_traces
from temloop.bench.trial import Take, calibrate_from, check_known_events, judge, record, true_events
from temloop.bench.waveform_trial import judge_waveform
from temloop.decoder import METHODS
from temloop.decoder.samples import usual_rate
from temloop.decoder.warm_up import warm_up
from temloop.files.calibration import format_calibration
from temloop.files.outputs import check_folder, write_files
from temloop.files.tables import format_events, format_spikes, format_waveform
from temloop.files.wav import format_wav, holds_rate
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents, Events
from temloop.report.result import Bench, RunResult, WaveformResult
from temloop.report.summary import FORMAT, format_summary
from temloop.scenario import Scenario

MOST_EVENTS = 20_000
RUN_FILES = (
    *("scenario.toml", "deck.cir", "known.csv", "calibration.bin", "calibration.json", "truth.csv"),
    *("capture.bin", "spikes.csv", "events.csv", "report.html", "summary.json"),
    *(
        "file-events.csv",
        "known-waveform.csv",
        "truth-waveform.csv",
        "waveform.csv",
        "file-waveform.csv",
        "waveform.wav",
    ),
)


def run_scenario(
    scenario: Scenario,
    out: str | PathLike[str] | None = None,
    *,
    warn: Callable[[str], object] = lambda sentence: None,
    progress: Callable[[str, float], object] = lambda stage, done: None,
) -> RunResult | WaveformResult:
    """Take the scenario through its engine, the mcu and a serial port, and write the run's files to `out`.

    An earlier run in `out` is replaced, but only once this one has succeeded. `warn` gets each warning as
    it arises, and `progress` gets a stage's name and the fraction of it that is done.
    """
    folder = None if out is None else Path(out)
    if folder:
        _check_replaceable(folder, scenario)
    check_known_events(scenario)
    scenario = ready_for(scenario, scenario.engine, folder)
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
    known, test, fine = _record_takes(scenario, circuit, progress)
    for name, take in (("calibration", known), ("test", test)):
        check_not_stuck(scenario, take.stimulus, take.simulation, folder)
        tell(simulation_warnings(take.simulation) + take.capture.statistics.problems(), f"{name} run: ")

    progress("Calibrating and decoding", 0.0)
    calibration = calibrate_from(scenario, known)
    tell(list(calibration.quality.warnings), "calibration: ")
    traces = first_traces(scenario, test, fine)
    if not scenario.states_machine:
        scenario = replace(scenario, machine=replace(scenario.machine, channels=calibration.machine.channels))
    bench = Bench(
        scenario=scenario,
        recording=test.stimulus.recording,
        spikes=test.capture.spikes,
        link=test.capture.statistics,
        traces=traces,
        calibration=calibration,
        warnings=(),
    )
    result: RunResult | WaveformResult
    if scenario.signal.bandwidth:
        result = judge_waveform(bench, test, fine, tell)
    else:
        result = _judge_events(bench, test, fine, truth)
    result = replace(result, warnings=tuple(warnings))
    progress("Calibrating and decoding", 1.0)
    if folder:
        _save(folder, result, known, test)
    return result


def _judge_events(bench: Bench, test: Take, fine: Simulation | None, truth: Events | None) -> RunResult:
    scenario, calibration, played = bench.scenario, bench.calibration, test.stimulus.played
    outcomes = {
        method: judge(scenario, calibration, bench.spikes, truth, method, played) for method in METHODS
    }
    events = outcomes["refined"].events
    if events is None:
        raise InputError(f"{scenario.name}: {outcomes['refined'].refusal}")
    budget = error_budget(
        scenario,
        calibration,
        test.stimulus.events or events,
        test.simulation.spikes,
        fine.spikes if fine else None,
    )
    return RunResult(**vars(bench), truth=truth, outcomes=outcomes, budget=budget)


def _record_takes(
    scenario: Scenario, circuit: Circuit | Encoder | None, progress: Callable[[str, float], object]
) -> tuple[Take, Take, Simulation | None]:
    """The calibration run, the test run and the solver's check.

    Each ngspice is a process of its own, and the decoder is compiled here meanwhile.
    """
    seed = scenario.seed
    if circuit is None:
        return (
            record(scenario, "calibration", None, seed=seed),
            record(scenario, "test", None, seed=seed),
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
                record, scenario, "calibration", circuit, seed=seed, progress=stage("known events")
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


def _check_replaceable(folder: Path, scenario: Scenario) -> None:
    """Only an earlier run's files may be replaced, and the scenario itself, which keeps what it says."""
    check_folder(folder)
    summary = folder / "summary.json"
    earlier_run = summary.is_file() and FORMAT.encode() in summary.read_bytes()
    inputs = {file.resolve() for _, file in scenario.files}
    for path in (folder / name for name in RUN_FILES):
        if path.resolve() in inputs:
            raise InputError(
                f"{path}: is an input of the scenario, and the run would replace it; choose another folder"
            )
        if path.is_dir() or (
            path.exists() and not earlier_run and path.resolve() != Path(scenario.name).resolve()
        ):
            raise InputError(f"{path}: exists and is not from an earlier run; choose another folder")


def _save(folder: Path, result: RunResult | WaveformResult, known: Take, test: Take) -> None:
    from temloop.report.run_page import format_report
    from temloop.scenario.saving import portable_files

    files = portable_files(result.scenario, folder)
    files |= {
        "calibration.bin": known.capture.data,
        "calibration.json": format_calibration(result.calibration),
        "capture.bin": test.capture.data,
        "spikes.csv": format_spikes(result.spikes),
        "report.html": format_report(result, str(files["scenario.toml"])),
    }
    files |= (
        _event_files(result, known, test)
        if isinstance(result, RunResult)
        else _waveform_files(result, known, test)
    )
    if test.simulation.deck:
        files["deck.cir"] = test.simulation.deck
    # The summary goes first: it marks the folder as a run's, even if writing is cut short.
    write_files(folder, {"summary.json": format_summary(result), **files})
    for name in {*RUN_FILES, *[PLOT] * bool(result.scenario.circuit.encoder)} - {"summary.json", *files}:
        (folder / name).unlink(missing_ok=True)


def _event_files(result: RunResult, known: Take, test: Take) -> dict[str, str | bytes]:
    assert known.stimulus.events is not None
    events, played = result.events, test.stimulus.played
    files: dict[str, str | bytes] = {
        "known.csv": format_events(known.stimulus.events),
        "events.csv": format_events(events),
    }
    if test.stimulus.events is not None:
        files["truth.csv"] = format_events(test.stimulus.events)
    if played and (cut := played.cut):
        sizes = events.amplitude / cut.gain, events.time_std / cut.stretch, events.amplitude_std / cut.gain
        files["file-events.csv"] = format_events(
            DecodedEvents(played.file_time(events.time), *sizes, events.status)
        )
    return files


def _waveform_files(result: WaveformResult, known: Take, test: Take) -> dict[str, str | bytes]:
    assert known.stimulus.recording and result.recording
    files: dict[str, str | bytes] = {
        "known-waveform.csv": format_waveform(known.stimulus.recording),
        "truth-waveform.csv": format_waveform(result.recording),
        "waveform.csv": format_waveform(result.waveform),
    }
    heard, rate = result.waveform, usual_rate(result.scenario.signal.bandwidth)
    if result.in_file is not None:
        heard, rate = result.in_file, round((len(result.in_file) - 1) / float(np.ptp(result.in_file.time)), 3)
        files["file-waveform.csv"] = format_waveform(heard)
    if holds_rate(rate):
        files["waveform.wav"] = format_wav(heard.value, rate)
    return files
