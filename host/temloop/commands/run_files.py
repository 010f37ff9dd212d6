"""The files that a run leaves in its folder, whether it has worked or not."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from temloop.bench.probe import PLOT
from temloop.bench.trial import Take
from temloop.decoder.samples import usual_rate
from temloop.files.calibration import format_calibration
from temloop.files.outputs import check_folder, write_files
from temloop.files.tables import format_events, format_spikes, format_waveform
from temloop.files.wav import format_wav, holds_rate
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents
from temloop.report.result import EventResult, RunResult, WaveformResult
from temloop.report.summary import FORMAT, format_summary
from temloop.scenario import Scenario

Files = dict[str, str | bytes]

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


def check_replaceable(folder: Path, scenario: Scenario) -> None:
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


def save_result(folder: Path, result: RunResult, known: Take, test: Take) -> None:
    from temloop.report.run_page import format_report

    files = _recorded(folder, result.scenario, (known, test))
    files |= {
        "calibration.json": format_calibration(result.calibration),
        "report.html": format_report(result, str(files["scenario.toml"])),
        "summary.json": format_summary(result),
    }
    files |= _event_files(result, test) if isinstance(result, EventResult) else {}
    files |= _waveform_files(result) if isinstance(result, WaveformResult) else {}
    _replace(folder, files, keep=[PLOT] * (not result.scenario.circuit.encoder))


def save_failure(
    folder: Path, scenario: Scenario, cause: str, warnings: Sequence[str], takes: Sequence[Take]
) -> None:
    """`takes` are the calibration's and the test's, or none if the circuit didn't run."""
    from temloop.report.failure_page import format_failure

    files = _recorded(folder, scenario, takes)
    spikes = {name: take.capture.spikes for name, take in zip(("calibration", "test"), takes, strict=False)}
    traces = takes[-1].simulation.traces if takes else {}
    files |= format_failure(scenario, cause, warnings, spikes, traces, str(files["scenario.toml"]))
    _replace(folder, files, keep=[PLOT])


def _replace(folder: Path, files: Files, keep: Sequence[str]) -> None:
    # The summary goes first: it marks the folder as a run's, even if writing is cut short.
    write_files(folder, {"summary.json": files["summary.json"], **files})
    for name in {*RUN_FILES, PLOT} - {*files, *keep}:
        (folder / name).unlink(missing_ok=True)


def _recorded(folder: Path, scenario: Scenario, takes: Sequence[Take]) -> Files:
    """What was played, and what came back."""
    from temloop.scenario.saving import portable_files

    files = portable_files(scenario, folder)
    for take, (played, received) in zip(
        takes, (("known", "calibration"), ("truth", "capture")), strict=False
    ):
        files[f"{received}.bin"] = take.capture.data
        if take.stimulus.events is not None:
            files[f"{played}.csv"] = format_events(take.stimulus.events)
        elif scenario.signal.bandwidth and take.stimulus.recording:
            files[f"{played}-waveform.csv"] = format_waveform(take.stimulus.recording)
    if takes:
        files["spikes.csv"] = format_spikes(takes[-1].capture.spikes)
        files |= {"deck.cir": deck} if (deck := takes[-1].simulation.deck) else {}
    return files


def _event_files(result: EventResult, test: Take) -> Files:
    events, played = result.events, test.stimulus.played
    files: Files = {"events.csv": format_events(events)}
    if played and (cut := played.cut):
        sizes = events.amplitude / cut.gain, events.time_std / cut.stretch, events.amplitude_std / cut.gain
        files["file-events.csv"] = format_events(
            DecodedEvents(played.file_time(events.time), *sizes, events.status)
        )
    return files


def _waveform_files(result: WaveformResult) -> Files:
    files: Files = {"waveform.csv": format_waveform(result.waveform)}
    heard, rate = result.waveform, usual_rate(result.scenario.signal.bandwidth)
    if result.in_file is not None:
        heard, rate = result.in_file, round((len(result.in_file) - 1) / float(np.ptp(result.in_file.time)), 3)
        files["file-waveform.csv"] = format_waveform(heard)
    if holds_rate(rate):
        files["waveform.wav"] = format_wav(heard.value, rate)
    return files
