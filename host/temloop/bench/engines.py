"""Play a stimulus into a machine, with the model or with ngspice."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tem_circuits.rails import clipped
from tem_circuits.trimming import trimmed
from temloop.bench.board import Circuit, Encoder, build_circuit, on_the_bench
from temloop.bench.disturbance import (
    added_waveforms,
    board_behind,
    degrees,
    noise_of_parts,
    warming,
)
from temloop.bench.drawn import drawn_machine
from temloop.bench.pieces import goes_in_pieces, in_pieces
from temloop.bench.probe import encoder_of, probed
from temloop.bench.spice import Simulation, simulate
from temloop.bench.stimulus import MOST_RENDERED_EVENTS, Stimulus, is_long, to_waveform
from temloop.model.encoder import encode, encode_disturbed, input_noise
from temloop.model.errors import InputError
from temloop.model.machine import NOISE_VALUES_PER_T
from temloop.model.noise import Noise
from temloop.model.records import Events, Spikes, Waveform
from temloop.scenario import Engine, Scenario
from temloop.scenario.loading import blaming

Progress = Callable[[float], object]

WARP_POINTS = 1025


class Modelled(NamedTuple):
    """A drawn board that the model plays in ngspice's place."""

    circuit: Circuit


Board = Circuit | Encoder | Modelled | None


def ready_for(
    scenario: Scenario,
    engine: Engine,
    plots: Path | None = None,
    *,
    draws: bool = True,
    progress: Progress = lambda done: None,
) -> Scenario:
    """The scenario to draw stimuli from: for ngspice, with its own encoder `probed`."""
    if engine == "spice":
        return probed(scenario, plots, draws=draws, progress=progress)
    if not scenario.states_machine:
        raise InputError(
            f"{scenario.name}: has no [machine] for the model engine, so only ngspice can play its circuit: "
            "use --engine spice"
        )
    return scenario


def board_for(scenario: Scenario, engine: Engine, *, seed: int) -> Board:
    """What the engine plays. For the model that is the drawn board, unless the scenario is an ideal one."""
    if engine == "spice" and scenario.circuit.encoder:
        return encoder_of(scenario)
    if engine == "model" and not (scenario.is_real or scenario.circuit.filter):
        return None
    with blaming(scenario.name):
        circuit = build_circuit(scenario, seed=seed)
    return circuit if engine == "spice" else Modelled(circuit)


def stated_board_for(scenario: Scenario, engine: Engine, *, seed: int) -> Board:
    """The same, for spikes that may be decoded with no calibration: the model keeps to the stated machine."""
    return board_for(scenario, engine, seed=seed) if engine == "spice" or scenario.circuit.filter else None


def drawn(board: Board) -> Circuit | None:
    return board.circuit if isinstance(board, Modelled) else board if isinstance(board, Circuit) else None


def play(
    scenario: Scenario,
    stimulus: Stimulus,
    circuit: Board,
    *,
    traces: bool = False,
    progress: Progress | None = None,
) -> Simulation:
    """The spikes that the stimulus causes, before any timer.

    With no circuit the model plays the stated machine, with the noise and surroundings of its board.
    """
    if isinstance(circuit, Modelled | None):
        modelled = circuit
        if not goes_in_pieces(scenario, stimulus):
            return _play_model(scenario, stimulus, circuit, rails=not is_long(scenario, stimulus))
        return Simulation(
            in_pieces(
                scenario,
                stimulus,
                lambda bench, piece: _play_model(bench, piece, modelled, rails=False).spikes,
                progress,
            )
        )
    waveform, circuit = noisy_waveform(scenario, stimulus), on_the_bench(circuit, scenario, stimulus.purpose)
    traces |= isinstance(circuit, Encoder)  # in case it sticks
    simulation = simulate(circuit, waveform, seed=stimulus.seed, traces=traces, progress=progress)
    return replace(
        simulation, spikes=_jittered(simulation.spikes, scenario.machine.noise.timing, stimulus.seed)
    )


def _play_model(scenario: Scenario, stimulus: Stimulus, board: Modelled | None, *, rails: bool) -> Simulation:
    """A drawn board has its own response, and takes an offset and a step of temperature part by part."""
    if board is None:
        borrowed = (
            on_the_bench(board_behind(scenario), scenario, stimulus.purpose) if scenario.is_real else None
        )
        return Simulation(_modelled(scenario, stimulus, borrowed))
    circuit = on_the_bench(board.circuit, scenario, stimulus.purpose)
    as_built = replace(scenario, machine=drawn_machine(scenario.machine, circuit))
    at_rails = []
    if rails and len(stimulus.events or ()) <= MOST_RENDERED_EVENTS:
        played = to_waveform(scenario, stimulus)
        at_rails = [
            clipped(circuit, lane, played.time, circuit.input_scale * played.value) for lane in circuit.lanes
        ]
    lost = [
        Waveform(each.time, each.volts / lane.gain)
        for each, lane in zip(at_rails, circuit.lanes, strict=False)
    ]
    remaining = replace(circuit.surroundings, temperature_step=0.0, source_offset=0.0, source_drift=0.0)
    spikes = _modelled(as_built, stimulus, trimmed(replace(circuit, surroundings=remaining), 0.0), lost)
    return Simulation(spikes, clipping=tuple(part for each in at_rails for part in each.clipping))


def _modelled(
    scenario: Scenario, stimulus: Stimulus, board: Circuit | None, lost: Sequence[Waveform] = ()
) -> Spikes:
    machine, duration = scenario.machine_as_played, stimulus.duration
    signal = scenario.playing(stimulus.purpose).signal
    played = stimulus.input
    with blaming(scenario.name):
        if board is None:
            return encode(machine, signal, played, duration=duration, seed=stimulus.seed)
        machine = replace(machine, noise=machine.noise + Noise(comparator=noise_of_parts(board).comparator))
        # A board whose time constants have all grown is the same board on a slower clock.
        lane, time = board.lanes[0], np.linspace(0, duration, WARP_POINTS)
        warmth, (scale, gain, _) = degrees(board.surroundings, time), warming(board, lane)
        lags = np.cumsum(np.append(0, warmth[1:]) * time[1] * scale * (lane.generator is None))
        gains = 1 + gain * np.interp(played.time, time, warmth)
        if isinstance(played, Events):
            played = Events(played.time - np.interp(played.time, time, lags), played.amplitude * gains)
        else:
            played, lags = Waveform(played.time, played.value * gains), 0 * lags
        added = added_waveforms(board, duration, stimulus.seed)
        for index, each in enumerate(lost):
            added[index] = Waveform(
                added[index].time, added[index].value + np.interp(added[index].time, each.time, each.value)
            )
        spikes = encode_disturbed(
            machine, signal, played, added, duration=duration - lags[-1], seed=stimulus.seed
        )
    return replace(
        spikes, time=spikes.time + np.interp(spikes.time, time - lags, lags), until=spikes.until + lags[-1]
    )


def noisy_waveform(scenario: Scenario, stimulus: Stimulus) -> Waveform:
    """What reaches the circuit's input: the generator's waveform and the input noise."""
    clean = to_waveform(scenario, stimulus)
    noise = input_noise(
        scenario.machine_as_played, 0.0, stimulus.duration, np.random.default_rng([stimulus.seed, 0])
    )
    if not len(noise):
        return clean
    # Each of the noise's Diracs becomes a triangle of the same area. The circuit starts from rest.
    level = np.append(0, noise.amplitude[1:]) * NOISE_VALUES_PER_T / scenario.machine.time_scale
    time = np.union1d(clean.time, noise.time)
    return Waveform(time, np.interp(time, clean.time, clean.value) + np.interp(time, noise.time, level))


def _jittered(spikes: Spikes, deviation: float, seed: int) -> Spikes:
    if not deviation:
        return spikes
    time = np.abs(spikes.time + np.random.default_rng([seed, 1]).normal(0, deviation, len(spikes)))
    order = np.argsort(time, kind="stable")
    return Spikes(time[order], spikes.channel[order], spikes.polarity[order], until=spikes.until)
