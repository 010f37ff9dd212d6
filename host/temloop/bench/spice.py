"""The ngspice engine: build a scenario's board, play a stimulus into it, and get its spikes."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tem_circuits import spec
from tem_circuits.circuit import Circuit
from tem_circuits.deck import traced_nodes, write_deck
from tem_circuits.design import design_circuit
from tem_circuits.errors import DesignError, SpiceError
from tem_circuits.simulation import Clipping, Stretch, playable, run_circuit
from tem_circuits.vendor import Subcircuit, load_model
from temloop.bench.stimulus import loudest
from temloop.files.text import read_text
from temloop.model.errors import InputError, TemloopError
from temloop.model.kernels import ESpline, Rational, Sampled
from temloop.model.machine import Channel, Machine
from temloop.model.records import Floats, Spikes, Waveform
from temloop.scenario import Scenario
from temloop.scenario.circuit import CircuitSettings, ModelSettings
from temloop.scenario.values import Table

__all__ = ["Circuit", "Clipping", "Simulation", "build_circuit", "deck", "design_board", "simulate", "stream"]

# A model doesn't tell where its output stops. Older op-amps stop this far from a supply, or this share of it.
MODEL_HEADROOM, MODEL_HEADROOM_SHARE = 1.5, 0.3
# Transistor models are smooth, not piecewise linear like the built-in parts, so Newton's tolerance matters.
MODEL_RELTOL = 1e-5


@dataclass(frozen=True, eq=False)
class Simulation:
    """What ngspice gave: spikes, node voltages by name if asked for, op-amps that clipped, and the deck."""

    spikes: Spikes
    traces: dict[str, Waveform]
    clipping: tuple[Clipping, ...]
    deck: str


def build_circuit(scenario: Scenario, *, seed: int) -> Circuit:
    """The scenario's board, with gains that suit its largest events and parts drawn from the seed."""
    return design_board(scenario.machine, scenario.circuit, loudest(scenario), seed=seed)


def design_board(machine: Machine, settings: CircuitSettings, largest: Waveform, *, seed: int) -> Circuit:
    """A board that fires like `machine`, and plays `largest` without clipping."""
    with _as_temloop_errors():
        build = _build(machine, settings)
        channels = [_channel(channel, bool(build.own_filters)) for channel in machine.channels]
        noise = machine.noise.comparator
        return design_circuit(channels, build, largest.time, largest.value, seed=seed, noise=noise)


def simulate(
    circuit: Circuit,
    stimulus: Waveform,
    *,
    seed: int = 0,
    traces: bool = False,
    progress: Callable[[float], object] | None = None,
) -> Simulation:
    """Run ngspice from time 0 to the stimulus's end. The seed draws the comparator noise.

    `progress` is called with the fraction done. Raises TemloopError if ngspice is missing, fails or hangs.
    """
    batches: list[Spikes] = []
    pieces: dict[str, list[Floats]] = {name: [] for name in traced_nodes(circuit)}
    clipping: dict[str, Clipping] = {}
    with closing(_stretches(circuit, stimulus, seed)) as stretches:
        for stretch in stretches:
            batches.append(_spikes(stretch))
            clipping |= {
                new.part: replace(clipping.get(new.part, new), end=new.end) for new in stretch.clipping
            }
            if traces:
                for name, piece in stretch.traces.items():
                    pieces[name].append(piece)
            if progress:
                progress(min(stretch.until / stimulus.time[-1], 1.0))
    waveforms = {}
    if traces:
        waveforms["input"] = Waveform(stimulus.time, circuit.input_scale * stimulus.value)
        waveforms |= {name: Waveform(*np.hstack(kept)) for name, kept in pieces.items()}
    return Simulation(
        Spikes.join(batches), waveforms, tuple(clipping.values()), deck(circuit, stimulus, seed=seed)
    )


def stream(circuit: Circuit, stimulus: Waveform, *, seed: int = 0) -> Generator[Spikes, None, None]:
    """Yield batches of spikes while ngspice still runs. Closing the generator ends it."""
    with closing(_stretches(circuit, stimulus, seed)) as stretches:
        yield from map(_spikes, stretches)


def deck(circuit: Circuit, stimulus: Waveform, *, seed: int = 0) -> str:
    """The self-contained deck that plain ngspice runs to the same spikes as `simulate`."""
    with _as_temloop_errors():
        return write_deck(circuit, *playable(circuit, stimulus.time, stimulus.value), seed=seed)


@contextmanager
def _as_temloop_errors() -> Iterator[None]:
    try:
        yield
    except DesignError as error:
        raise InputError(f"circuit: {error}") from error
    except SpiceError as error:
        raise TemloopError(str(error)) from error


def _stretches(circuit: Circuit, stimulus: Waveform, seed: int) -> Generator[Stretch, None, None]:
    with _as_temloop_errors():
        yield from run_circuit(circuit, *playable(circuit, stimulus.time, stimulus.value), seed=seed)


def _spikes(stretch: Stretch) -> Spikes:
    return Spikes(stretch.time, stretch.channel, stretch.polarity, until=stretch.until)


def _channel(channel: Channel, own_filter: bool) -> spec.Channel:
    kernel, trigger = channel.kernel, channel.trigger
    if isinstance(kernel, ESpline):
        nominal = spec.Filter(kernel.time_scale, kernel.decay_rates, kernel.frequencies, kernel.derivative)
    elif isinstance(kernel, Rational):
        nominal = spec.Filter(kernel.time_scale, kernel.decay_rates, (), kernel.derivative, cancelled=False)
    elif own_filter and isinstance(kernel, Sampled):
        outline: dict[str, Any] = {"samples": kernel.samples, "support": kernel.support}
        nominal = spec.Filter(kernel.time_scale, derivative=kernel.derivative, **outline)
    else:
        raise DesignError("a kernel given as samples has no circuit. Give your own in [circuit.filter]")
    return spec.Channel(nominal, spec.TRIGGERS[trigger.name](*trigger.circuit_values()))


def _stated(table: Table) -> dict[str, Any]:
    """The table's own values that have been given, without its sub-tables and its model's keys."""
    given = {key: value for key, value in table if isinstance(value, float | int | str)}
    return {key: value for key, value in given.items() if key not in ModelSettings.model_fields}


def _model(settings: ModelSettings, supply: float) -> Subcircuit:
    assert settings.file
    supplies, pspice = settings.supplies or (-supply, supply), settings.dialect == "pspice"
    return load_model(
        settings.file, settings.subcircuit, settings.pins, supplies, pspice=pspice, read=read_text
    )


def _build(machine: Machine, settings: CircuitSettings) -> spec.Build:
    typical = spec.Build.typical(machine.time_scale)
    opamp, comparator, solver = typical.opamp, typical.comparator, typical.solver
    if settings.opamp.file:
        model = _model(settings.opamp, settings.supply)
        headroom = min(MODEL_HEADROOM, MODEL_HEADROOM_SHARE * min(map(abs, model.supplies)))
        opamp = replace(opamp, model=model, offset=0.0, headroom=headroom)
    if settings.comparator.file:
        comparator = replace(comparator, model=_model(settings.comparator, settings.supply), offset=0.0)
    if settings.opamp.file or settings.comparator.file or settings.filter:
        solver = replace(solver, reltol=MODEL_RELTOL)
    filters = tuple(_model(table, settings.supply) for table in settings.filter)
    count = len(machine.channels)
    if len(filters) not in (0, 1, count):
        raise DesignError(f"there are {len(filters)} filters for {count} channels: give one, or one for each")
    return replace(
        typical,
        opamp=replace(opamp, **_stated(settings.opamp)),
        comparator=replace(comparator, **_stated(settings.comparator)),
        reset=replace(typical.reset, **_stated(settings.reset)),
        solver=replace(solver, **_stated(settings.solver)),
        own_filters=filters * count if len(filters) == 1 else filters,
        **_stated(settings),
    )
