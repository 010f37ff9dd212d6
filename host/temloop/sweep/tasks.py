"""The work that a worker does. A task carries all that it needs, so the worker needs no shared files."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from temloop.bench.advice import simulation_warnings
from temloop.bench.board import Circuit, Encoder
from temloop.bench.engines import board_for, play_drawn, ready_for
from temloop.bench.mcu import transmit
from temloop.bench.stimulus import Purpose, draw_stimulus
from temloop.bench.trial import Take, calibrate_from, decode_with, record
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


def _take(scenario: Scenario, purpose: Purpose, circuit: Circuit | Encoder | None, seed: int) -> Take:
    if not isinstance(circuit, Circuit) or scenario.engine == "spice":
        return record(scenario, purpose, circuit, seed=seed, port=False)
    # The stimulus suits the design, and the drawn machine only plays it.
    stimulus = draw_stimulus(scenario, purpose, seed=seed)
    played = play_drawn(scenario, stimulus, circuit)
    received = transmit(played.spikes, scenario.board, duration=stimulus.duration, seed=stimulus.seed)
    return Take(stimulus, played, received)


def _reference(scenario: Scenario, ideal: bool) -> str:
    circuit = None if ideal else board_for(scenario, "spice", seed=scenario.seed)
    known = _take(
        scenario, "calibration", circuit.nominal() if isinstance(circuit, Circuit) else circuit, scenario.seed
    )
    return format_calibration(calibrate_from(scenario, known))


def _try_board(board: Board, scenario: Scenario, shared: Calibration | None, ideal: bool) -> Board:
    circuit = None if ideal else board_for(scenario, "spice", seed=board.seed)
    known, test = (_take(scenario, purpose, circuit, board.seed) for purpose in ("calibration", "test"))
    warnings = [
        f"{name} run: {sentence}"
        for name, take in (("calibration", known), ("test", test))
        for sentence in simulation_warnings(take.simulation) + take.capture.statistics.problems()
    ]

    def marked(calibration: Calibration) -> Marks:
        assert test.stimulus.events is not None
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
    parts = {
        part.name: round((part.value - part.nominal) / part.spread, 4)
        for part in (circuit.parts if isinstance(circuit, Circuit) else ())
        if part.spread
    }
    return replace(board, failure="\n".join(failures), marks=marks, warnings=tuple(warnings), parts=parts)
