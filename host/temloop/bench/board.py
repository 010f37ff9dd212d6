"""Design a scenario's board, and draw its parts."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from tem_circuits import spec
from tem_circuits.circuit import Circuit
from tem_circuits.design import Channel, design_circuit
from tem_circuits.encoder import Encoder
from tem_circuits.errors import DesignError, SpiceError
from tem_circuits.picking import Wish, pick_chips
from tem_circuits.triggers import TRIGGERS
from tem_circuits.trimming import trimmed
from tem_circuits.vendor import Subcircuit, load_model
from temloop.bench.stimulus import Purpose, loudest
from temloop.files.text import read_text
from temloop.model import machine as model
from temloop.model.errors import InputError, TemloopError
from temloop.model.kernels import ESpline, Rational, Sampled, Unfiltered
from temloop.model.triggers import Crossing
from temloop.scenario import Scenario
from temloop.scenario.circuit import ChipSettings, CircuitSettings, ModelSettings
from temloop.scenario.values import Table

__all__ = ["Circuit", "Encoder", "as_temloop_errors", "build_circuit", "build_encoder", "on_the_bench"]

AnyCircuit = TypeVar("AnyCircuit", bound=Circuit | Encoder)

# Transistor models are smooth, not piecewise linear like the built-in parts, so Newton's tolerance matters.
MODEL_RELTOL = 1e-5
# A stimulus that peaks above this is not in volts. Nor, with the ideal parts of version 1, is one below that.
MOST_VOLTS, LEAST_IDEAL_VOLTS = 20.0, 0.1
# A comparator with no one-shot behind it would chatter on a slow crossing with less.
LEAST_HYSTERESIS = 1e-3


def build_circuit(scenario: Scenario, *, seed: int) -> Circuit:
    """The scenario's board, with gains that suit its largest events and parts drawn from the seed."""
    if scenario.circuit.encoder:
        raise InputError("circuit.encoder: is your own circuit, so there is no board to draw")
    machine, largest = scenario.machine, loudest(scenario)
    with as_temloop_errors():
        build = replace(
            _build(machine, scenario.circuit, scenario.circuit.logic or scenario.board.logic),
            noisy=scenario.part_noise,
            expected=spec.Surroundings(**dict(scenario.surroundings)),
            input_scale=input_scale(scenario, float(abs(largest.value).max())),
        )
        channels = [_channel(channel, bool(build.own_filters)) for channel in machine.channels]
        noise = machine.noise.comparator
        return design_circuit(channels, build, largest.time, largest.value, seed=seed, noise=noise)


def input_scale(scenario: Scenario, peak: float) -> float:
    """Volts at the connector for each unit of a stimulus with this peak."""
    least = 0.0 if scenario.is_real else LEAST_IDEAL_VOLTS
    usual = 1.0 if not peak or least <= peak <= MOST_VOLTS else 10.0 ** -math.floor(math.log10(peak))
    return scenario.circuit.input_scale or usual


def build_encoder(scenario: Scenario, solver: spec.Solver, lead: float = 0.0) -> Encoder:
    """The scenario's own subcircuit. Settings of the solver that it states win."""
    settings = scenario.circuit.encoder
    assert settings
    with as_temloop_errors():
        model, threshold = _model(settings, 0.0), settings.logic_threshold
        return Encoder(
            model=model,
            parameters=settings.params,
            input_level=settings.input_level,
            input_scale=scenario.circuit.input_scale or 1.0,
            logic_threshold=sum(model.supplies) / 2 if threshold is None else threshold,
            time_scale=scenario.machine.time_scale,
            solver=replace(solver, **_stated(scenario.circuit.solver)),
            lead=lead,
        )


def on_the_bench(circuit: AnyCircuit, scenario: Scenario, purpose: Purpose) -> AnyCircuit:
    """In the scenario's surroundings. The known events come before the warming, and from a generator."""
    stated = scenario.surroundings if purpose == "test" else scenario.surroundings.only("hum", "ripple")
    placed = replace(circuit, surroundings=spec.Surroundings(**dict(stated)))
    return trimmed(placed, stated.source_offset) if isinstance(placed, Circuit) else placed  # type: ignore[return-value]


@contextmanager
def as_temloop_errors() -> Iterator[None]:
    try:
        yield
    except DesignError as error:
        raise InputError(f"circuit: {error}") from error
    except SpiceError as error:
        raise TemloopError(str(error)) from error


def _channel(channel: model.Channel, own_filter: bool) -> Channel:
    kernel, trigger = channel.kernel, channel.trigger
    if isinstance(kernel, ESpline):
        nominal = spec.Filter(kernel.time_scale, kernel.decay_rates, kernel.frequencies, kernel.derivative)
    elif isinstance(kernel, Rational):
        nominal = spec.Filter(kernel.time_scale, kernel.decay_rates, (), kernel.derivative, cancelled=False)
    elif isinstance(kernel, Unfiltered):
        nominal = spec.Filter(kernel.time_scale, cancelled=False)
    elif own_filter and isinstance(kernel, Sampled):
        outline: dict[str, Any] = {"samples": kernel.samples, "support": kernel.support}
        nominal = spec.Filter(kernel.time_scale, derivative=kernel.derivative, **outline)
    else:
        raise DesignError("a kernel given as samples has no circuit. Give your own in [circuit.filter]")
    return Channel(nominal, TRIGGERS[trigger.name](*trigger.circuit_values()))


def _stated(table: Table, *besides: str) -> dict[str, Any]:
    """The table's own values that have been given, without its sub-tables and its model's keys."""
    given = {key: value for key, value in table if isinstance(value, float | int | str)}
    return {key: value for key, value in given.items() if key not in (*ChipSettings.model_fields, *besides)}


def _model(settings: ModelSettings, supply: float) -> Subcircuit:
    assert settings.file
    return load_model(
        settings.file,
        settings.subcircuit,
        settings.pins,
        settings.supplies or (-supply, supply),
        read=read_text,
        pspice=settings.dialect and settings.dialect == "pspice",
        pins_stated="pins" in settings.model_fields_set,
    )


def _build(machine: model.Machine, settings: CircuitSettings, logic: float) -> spec.Build:
    supply, count = settings.supply, len(machine.channels)
    wishes = {
        role: Wish(table.part, _model(table, supply) if table.file else None, _stated(table))
        for role, table in (("opamp", settings.opamp), ("comparator", settings.comparator))
    }
    wishes["switch"] = Wish(settings.reset.part, None, _stated(settings.reset, "width"))
    if isinstance(machine.channels[0].trigger, Crossing):
        wishes["comparator"] = replace(wishes["comparator"], needs={"least_hysteresis": LEAST_HYSTERESIS})
    chips, shortfalls = pick_chips(machine.time_scale, supply, wishes, logic)
    filters = tuple(_model(table, supply) for table in settings.filter)
    if len(filters) not in (0, 1, count):
        raise DesignError(f"there are {len(filters)} filters for {count} channels: give one, or one for each")
    build = replace(
        spec.usual_build(machine.time_scale, chips),
        shortfalls=shortfalls,
        reset_width=settings.reset.width,
        own_filters=filters * count if len(filters) == 1 else filters,
        logic=logic,
        **_stated(settings, "noise", "logic"),
    )
    solver = replace(build.solver, reltol=MODEL_RELTOL) if build.models else build.solver
    return replace(build, solver=replace(solver, **_stated(settings.solver)))
