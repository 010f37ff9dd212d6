"""Load a scenario from a file or from the bundled examples."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from temloop.files.text import read_text
from temloop.model.errors import InputError
from temloop.model.kernels import Unfiltered
from temloop.model.machine import Channel, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.signal import Signal
from temloop.scenario.circuit import CircuitSettings
from temloop.scenario.document import assign, explain, leaves, parse_toml
from temloop.scenario.machine import MachineSettings, NoiseSettings, SignalSettings
from temloop.scenario.mcu import McuSettings
from temloop.scenario.own_encoder import Probed, first_reach, how_to_wrap, is_spice, stand_in
from temloop.scenario.stimulus import CalibrationSettings, StimulusSettings
from temloop.scenario.surroundings import SurroundingsSettings
from temloop.scenario.values import Table

Engine = Literal["spice", "model"]

VERSION = 2
EXAMPLES = Path(__file__).with_name("examples")


class _Tables(Table):
    version: Literal[1, 2] = 1
    title: str = ""
    seed: int = Field(default=0, ge=0, lt=2**63)
    engine: Engine = "spice"
    machine: MachineSettings | None = None
    signal: SignalSettings = Field(default_factory=SignalSettings)
    noise: NoiseSettings = Field(default_factory=NoiseSettings)
    stimulus: StimulusSettings = Field(default_factory=StimulusSettings)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    circuit: CircuitSettings = Field(default_factory=CircuitSettings)
    surroundings: SurroundingsSettings = Field(default_factory=SurroundingsSettings)
    board: McuSettings = Field(default_factory=McuSettings)


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where a scenario came from: the TOML, the folder of its relative paths, and keys changed since."""

    name: str
    text: str = field(repr=False)
    folder: Path
    changes: tuple[tuple[str, object], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A machine, a signal class, and the bench to try them on. docs/scenario.md gives the keys.

    states_machine: whether [machine] was given. If not, `machine` only stands in for the time scale.
    names_engine: whether `engine` was given, and is not just the default.
    added_noise: what playing adds. `machine` also has the noise that a recording holds already.
    files: the files that it refers to, each after its dotted key.
    """

    version: int
    title: str
    seed: int
    engine: Engine
    names_engine: bool
    states_machine: bool
    machine: Machine
    signal: Signal
    added_noise: Noise
    stimulus: StimulusSettings
    calibration: CalibrationSettings
    circuit: CircuitSettings
    surroundings: SurroundingsSettings
    board: McuSettings
    source: Source
    files: tuple[tuple[str, Path], ...]
    probed: Probed | None = None

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def part_noise(self) -> bool:
        if self.circuit.encoder:
            return False
        return self.version > 1 if self.circuit.noise is None else self.circuit.noise

    @property
    def is_real(self) -> bool:
        """Whether it has parts' noise or surroundings, which only a drawn board can meet."""
        return not self.circuit.encoder and (self.part_noise or bool(self.surroundings.causes))

    @property
    def machine_at_host(self) -> Machine:
        """The machine to decode with: its noise includes the mcu's jitter."""
        return replace(self.machine, noise=self.machine.noise + Noise(timing=self.board.jitter))

    @property
    def nominal(self) -> Machine | None:
        """The design that a calibration is told of."""
        return self.machine_at_host if self.states_machine else None

    @property
    def machine_as_played(self) -> Machine:
        return replace(self.machine, noise=self.added_noise)

    def playing(self, purpose: str) -> "Scenario":
        """With the signal class of the test, or that of the calibration's known events."""
        return replace(self, signal=self.signal.as_known) if purpose == "calibration" else self

    def with_values(self, values: Mapping[str, object]) -> "Scenario":
        """A copy with dotted keys changed, such as `machine.channels[0].support`. None removes a key."""
        return _build(replace(self.source, changes=(*self.source.changes, *values.items())))


def load_scenario(scenario: str | PathLike[str]) -> Scenario:
    """Read a TOML file, or else the bundled example of this name. Fails with InputError."""
    path, name = Path(scenario), str(scenario)
    if name in example_names() and not path.is_file():
        return parse_scenario(example_text(name), name=name, folder=EXAMPLES)
    if name != "-" and not (path.suffix or len(path.parts) > 1 or path.exists()):
        raise InputError(f"{name}: is not a file, and {_not_an_example(name)}")
    text = read_text(path)
    if is_spice(path, text):
        raise InputError(how_to_wrap(path, text))
    return parse_scenario(text, name=name, folder=path.parent)


def parse_scenario(text: str, *, name: str = "scenario", folder: str | PathLike[str] = ".") -> Scenario:
    """Read TOML text. `name` stands for it in messages, and its relative paths start from `folder`."""
    return _build(Source(name=name, text=text, folder=Path(folder).absolute()))


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def example_text(name: str) -> str:
    """An example's scenario; or by its file's name, a circuit that one uses."""
    if name in (path.name for path in EXAMPLES.glob("*.cir")):
        return (EXAMPLES / name).read_text(encoding="utf-8")
    if name not in example_names():
        raise InputError(f"{name}: {_not_an_example(name)}")
    return (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put a file's or a key's name before each line of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{place}: {line}" for line in str(error).split("\n"))) from error


def _not_an_example(name: str) -> str:
    close = difflib.get_close_matches(name.lower(), example_names(), 1)
    advice = f"did you mean {close[0]}?" if close else f"they are {', '.join(example_names())}"
    return f"is not one of the examples; {advice}"


def _build(source: Source) -> Scenario:
    with blaming(source.name):
        text, written = parse_toml(source.text)
        for key, value in source.changes:
            with blaming(key):
                assign(written, key, deepcopy(value))
        tables = _validate(written, source.folder)
        stated = {key for key, _ in leaves(written)}
        files = [item for item in leaves(tables.model_dump()) if isinstance(item[1], Path)]
        signal = _signal(tables.signal)
        if tables.circuit.encoder:
            _check_own_encoder(tables)
        return Scenario(
            **{key: value for key, value in tables if key not in ("machine", "signal", "noise")},
            machine=_machine(tables, signal),
            signal=signal,
            states_machine=tables.machine is not None,
            names_engine="engine" in stated,
            added_noise=Noise(**tables.noise.model_dump(include={"input", "comparator", "timing"})),
            source=replace(source, text=text),
            # A lone [circuit.filter] table is a list of one once it is read.
            files=tuple(
                (key if key in stated else key.replace(".0.", "."), Path(str(file))) for key, file in files
            ),
        )


def _validate(written: dict[str, Any], folder: Path) -> _Tables:
    if isinstance(version := written.get("version"), int) and version > VERSION:
        raise InputError(f"is in format version {version}, and this temloop reads up to {VERSION}: update it")
    _inherit_recording(written)
    try:
        return _Tables.model_validate(written, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain(error, _Tables)) from error


def _inherit_recording(written: dict[str, Any]) -> None:
    """A pulse's recording that names no file is another cut from the stimulus's."""
    try:
        pulse = written["signal"]["pulse"]
        if "file" not in pulse["recording"]:
            pulse["recording"] = written["stimulus"]["recording"] | pulse["recording"]
    except (KeyError, TypeError):
        return


def _signal(settings: SignalSettings) -> Signal:
    with blaming("signal.pulse"):
        pulse = settings.pulse.build() if settings.pulse else None
    with blaming("signal.other_pulses"):
        others = tuple(each.build() for each in settings.other_pulses)
    with blaming("signal.known_pulse"):
        known = settings.known_pulse.build() if settings.known_pulse else None
    with blaming("signal"):
        if (others or known) and not pulse:
            raise InputError("other_pulses and known_pulse need a pulse")
        values: dict[str, Any] = dict(settings) | {
            "pulse": pulse,
            "other_pulses": others,
            "known_pulse": known,
        }
        return Signal(**values)


def _check_own_encoder(tables: _Tables) -> None:
    """Only its pins can be reached."""
    stimulus = tables.stimulus
    faults = {
        "noise.comparator: can't be added inside [circuit.encoder]; noise.input and noise.timing can": (
            tables.noise.comparator
        ),
        "surroundings.temperature_ramp: ngspice holds [circuit.encoder] at one temperature; use "
        "temperature_step": tables.surroundings.temperature_ramp,
        "machine.channels: [circuit.encoder] is one channel": tables.machine
        and len(tables.machine.channels) > 1,
        "stimulus.amplitude: is missing. With no [machine], give the volts to play, such as [0.5, 1]": not (
            tables.machine or stimulus.amplitude or stimulus.events or stimulus.recording
        ),
    }
    for sentence in filter(faults.get, faults):
        raise InputError(sentence)


def _machine(tables: _Tables, signal: Signal) -> Machine:
    if tables.machine is None:
        if not tables.circuit.encoder:
            raise InputError(
                "machine: is missing. Describe it, or give your own circuit in [circuit.encoder]"
            )
        channels = [stand_in(signal, first_reach(signal, tables.stimulus))]
    else:
        channels = _channels(tables.machine, signal)
    # Behind a filter that differentiates, a random walk is white noise.
    gains = [abs(each.kernel.shape().integral()[1]) for each in channels if each.kernel.derivative]
    if tables.noise.wander and len(gains) < len(channels):
        raise InputError("noise.wander: needs derivative = true in every channel, to block the baseline")
    held = Noise(input=tables.noise.recorded, output=tables.noise.wander * max(gains, default=0.0))
    noise = Noise(**tables.noise.model_dump(include={"input", "comparator", "timing"})) + held
    return Machine(tuple(channels), noise=noise, validity=Validity(shape_std=tables.noise.shape))


def _channels(machine: MachineSettings, signal: Signal) -> list[Channel]:
    with blaming("machine"):
        trigger = machine.trigger()
    channels = []
    for index, channel in enumerate(machine.channels):
        with blaming(f"machine.channels[{index}]"):
            if signal.kind == "steps" and not channel.derivative:
                raise InputError("steps need derivative = true, or a step would fire for ever")
            channels.append(Channel(channel.build(), trigger))
    if not channels:
        if not (signal.pulse or signal.bandwidth):
            raise InputError(
                f"machine.channels: {signal.kind} need a filter, so add a [[machine.channels]] table"
            )
        channels = [
            Channel(Unfiltered(signal.pulse.width / 2 if signal.pulse else 1 / signal.bandwidth), trigger)
        ]
    return channels
