"""What a sweep runs: a grid of scenarios, each packed so that another computer can load it."""

import json
import math
import tempfile
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import product
from pathlib import Path

from temloop.bench.advice import broken_promises
from temloop.bench.engines import board_for
from temloop.bench.probe import probed
from temloop.bench.stimulus import draw_stimulus
from temloop.bench.trial import check_known_events
from temloop.files.text import iter_bytes
from temloop.model.errors import InputError
from temloop.scenario import Scenario
from temloop.scenario.document import parse_toml
from temloop.scenario.saving import portable_files

Grid = Mapping[str, Sequence[object]]

MOST_POINTS = 1000
MOST_TRIALS = 100_000
# The model of a drawn board has no use for these.
ONLY_IN_NGSPICE = ("circuit.solver.", "circuit.opamp.slew_rate", "circuit.reset.on_resistance")
ONLY_IDEAL = ("machine.offset", "machine.reference.phase")


@dataclass(frozen=True, eq=False)
class Point:
    """One combination of the grid's values. `files` are scenario.toml and what it refers to."""

    values: dict[str, object]
    scenario: Scenario
    files: dict[str, str | bytes]

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.values.items())


def parse_grid(options: Sequence[str]) -> dict[str, list[object]]:
    """Read `KEY=A,B` options. The values are written as in a scenario, but words need no quotes."""
    grid: dict[str, list[object]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        if not key or not text.strip(", "):
            raise InputError(f"--vary {option}: write a key and its values, as in circuit.tolerance=1%,5%")
        if key in grid:
            raise InputError(f"--vary {key}: is given twice; list all its values at once")
        try:
            grid[key] = parse_toml(f"values = [{text}]")[1]["values"]
        except InputError:
            grid[key] = [word.strip() for word in text.split(",") if word.strip()]
    return grid


def plan_points(scenario: Scenario, grid: Grid, *, boards: int, ideal: bool) -> list[Point]:
    """Every combination, the last key varying fastest. Fails on what would spoil the whole sweep."""
    for key, values in grid.items():
        if key == "seed":
            raise InputError("seed can't be varied, because each board has its own: use --seed and --boards")
        if key == "signal.kind" and "bandlimited" in values:
            raise InputError("signal.kind: events and waveforms have no error in common, so sweep them apart")
        if ideal and key.split(".")[0] == "circuit":
            raise InputError(f"{key} has no effect with --ideal, which plays no circuit")
        if isinstance(values, str) or not 0 < len(values) == len(set(map(repr, values))):
            raise InputError(f"{key}: needs a list of values, each given once")
    count = math.prod(map(len, grid.values()))
    if count > MOST_POINTS or not 1 <= count * boards <= MOST_TRIALS:
        raise InputError(
            f"a sweep takes up to {MOST_POINTS:,} grid points and 1 to {MOST_TRIALS:,} boards in all, "
            f"not {count:,} × {boards:,}"
        )
    points = []
    # No file lies in a new folder, so every one is copied.
    with tempfile.TemporaryDirectory() as elsewhere:
        for combination in product(*grid.values()):
            changes = dict(zip(grid, combination, strict=True))
            changed = scenario.with_values(changes)
            _check(changed, ideal)
            # Its errors are judged in T. A circuit that doesn't work is a result, which its boards will give.
            with suppress(InputError):
                changed = changed if changed.states_machine else probed(changed, draws=False)
            points.append(Point(changes, changed, portable_files(changed, Path(elsewhere))))
    _check_some_playable(points, ideal)
    return points


def _check(scenario: Scenario, ideal: bool) -> None:
    if scenario.stimulus.recording and not scenario.signal.bandwidth:
        raise InputError(f"{scenario.name}: stimulus.recording has no true events, so a sweep can't score it")
    if scenario.engine == "model" and scenario.circuit.encoder and not (ideal and scenario.states_machine):
        raise InputError(f"{scenario.name}: only ngspice can play circuit.encoder: use --engine spice")
    if ideal and scenario.engine != "model":
        raise InputError("--ideal is for the model engine. For exact parts, set circuit.tolerance = 0")


def _check_some_playable(points: list[Point], ideal: bool) -> None:
    """A grid may reach past what can be built. That is a result, unless nothing can be."""
    faults = []
    for scenario in (point.scenario for point in points):
        advice = ""
        try:
            check_known_events(scenario)
            draw_stimulus(scenario, seed=scenario.seed)
            # Designing round a user's filter takes ngspice, which only the workers need to have.
            if not scenario.states_machine:
                probed(scenario)
            elif not (ideal or scenario.circuit.filter or scenario.circuit.encoder):
                advice = "\nTo sweep the scenario's own machine, with no circuit, add --ideal"
                board_for(scenario, "spice", seed=scenario.seed)
            return
        except InputError as error:
            faults.append(f"{error}{advice}")
    raise InputError(faults[0])


def cautions(points: list[Point], ideal: bool) -> Iterator[str]:
    """What the user should know before trusting the sweep. Sentences may repeat."""
    if ideal:
        yield "with --ideal, every board is the same machine: only the signals and the noise are drawn"
    breaking: dict[str, list[Point]] = {}
    for point in points:
        if point.scenario.engine == "model" and not ideal:
            yield from (
                f"{key} has no effect with the model engine"
                for key in point.values
                if key.startswith(ONLY_IN_NGSPICE)
            )
        if not ideal:
            yield from (
                f"{key} has no effect on a circuit, which draws its own: add --ideal"
                for key in point.values
                if key in ONLY_IDEAL
            )
        # On an error, this point's boards will fail with the same message.
        with suppress(InputError):
            for sentence in broken_promises(point.scenario):
                breaking.setdefault(sentence, []).append(point)
    for sentence, where in breaking.items():
        others = f" and {len(where) - 1} more" * (len(where) > 1)
        yield sentence if len(where) == len(points) else f"{where[0].label}{others}: {sentence}"


def fingerprint(points: list[Point], ideal: bool) -> str:
    """Changes with any value or input file, but not with comments, the title or where the files are."""
    digest = sha256(bytes([ideal]))
    for point in points:
        tables = tomllib.loads(str(point.files["scenario.toml"]))
        tables.pop("title", None)
        digest.update(json.dumps(tables, sort_keys=True, default=str).encode())
        for _, file in point.scenario.files:
            for chunk in iter_bytes(file):
                digest.update(chunk)
    return digest.hexdigest()
