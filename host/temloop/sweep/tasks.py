"""The work that a worker does. A task carries all that it needs, so the worker needs no shared files."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from temloop.bench import engines
from temloop.bench.advice import simulation_warnings
from temloop.bench.board import Circuit
from temloop.bench.drawn import cannot_forecast
from temloop.bench.engines import Modelled, board_for, drawn, ready_for
from temloop.bench.trial import calibrate_from, decode_with, record
from temloop.bench.waveform_trial import waveform_score
from temloop.calibration import Calibration
from temloop.files.calibration import format_calibration, read_calibration
from temloop.files.outputs import write_files
from temloop.model.errors import TemloopError
from temloop.model.score import score
from temloop.scenario import Scenario, parse_scenario
from temloop.sweep.results import Board, Calibrated, Marks, Reference, Result, Sensitivity
from temloop.sweep.sensitivity import part_effects

SHARED_FILE = "shared.json"


@dataclass(frozen=True, eq=False)
class Task:
    """`blank` is the result to fill in. `files` hold scenario.toml, its inputs and any SHARED_FILE."""

    blank: Result
    name: str
    files: dict[str, str | bytes]
    ideal: bool

    def failed(self, cause: str) -> Result:
        return replace(self.blank, failure=cause)


def perform(task: Task) -> Result:
    """Never raises: a failure is a result. One BLAS thread gives the same digits on every worker."""
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        try:
            write_files(Path(folder), task.files)
            scenario = parse_scenario(str(task.files["scenario.toml"]), name=task.name, folder=folder)
            scenario = ready_for(scenario, scenario.engine, draws=False)
            if isinstance(task.blank, Sensitivity):
                return replace(task.blank, effects=part_effects(scenario))
            if isinstance(task.blank, Reference):
                return replace(task.blank, calibration=_reference(scenario, task.ideal))
            shared = read_calibration(Path(folder, SHARED_FILE)) if SHARED_FILE in task.files else None
            return _try_board(task.blank, scenario, shared, task.ideal)
        except Exception as error:
            return task.failed(_cause(error).replace(f"{folder}/", ""))


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, TemloopError) else f"{type(error).__name__}: {error}"


def _board(scenario: Scenario, seed: int, ideal: bool) -> engines.Board:
    """A sweep is about the parts, so the model too plays a drawn board, whatever its noise."""
    board = None if ideal else board_for(scenario, "spice", seed=seed)
    return Modelled(board) if isinstance(board, Circuit) and scenario.engine == "model" else board


def _reference(scenario: Scenario, ideal: bool) -> str:
    played = _board(scenario, scenario.seed, ideal)
    if circuit := drawn(played):
        played = Modelled(circuit.nominal()) if isinstance(played, Modelled) else circuit.nominal()
    known = record(scenario, "calibration", played, seed=scenario.seed, port=False)
    return format_calibration(calibrate_from(scenario, known))


def _try_board(board: Board, scenario: Scenario, shared: Calibration | None, ideal: bool) -> Board:
    played = _board(scenario, board.seed, ideal)
    known, test = (
        record(scenario, purpose, played, seed=board.seed, port=False) for purpose in ("calibration", "test")
    )
    warnings = [
        f"{name} run: {sentence}"
        for name, take in (("calibration", known), ("test", test))
        for sentence in simulation_warnings(take.simulation) + take.capture.statistics.problems()
    ]
    warnings += cannot_forecast(played.circuit) if isinstance(played, Modelled) else []

    def marked(calibration: Calibration) -> Marks:
        if test.stimulus.events is None:
            return Marks.of_waveform(waveform_score(*calibration.setup(), test))
        events = decode_with(calibration, test.capture.spikes)
        return Marks.of(score(events, test.stimulus.events, scenario.machine.time_scale))

    marks: dict[Calibrated, Marks] = {}
    failures = []
    try:
        own = calibrate_from(scenario, known)
        warnings += [f"calibration: {sentence}" for sentence in own.quality.warnings]
        marks["own"] = marked(own)
    except Exception as error:
        failures.append(_cause(error))
    try:
        if shared:
            marks["shared"] = marked(shared)
    except Exception as error:
        failures.append(f"with the shared calibration: {_cause(error)}")
    circuit = drawn(played)
    parts = {
        part.name: round((part.value - part.nominal) / part.spread, 4)
        for part in (circuit.parts if circuit else ())
        if part.spread
    }
    return replace(board, failure="\n".join(failures), marks=marks, warnings=tuple(warnings), parts=parts)
