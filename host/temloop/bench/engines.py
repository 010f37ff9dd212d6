"""Play a stimulus into a machine, with the model or with ngspice."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from temloop.bench.spice import Circuit, Simulation, build_circuit, simulate
from temloop.bench.stimulus import Stimulus, to_waveform
from temloop.model.encoder import NOISE_VALUES_PER_T, encode, input_noise
from temloop.model.records import Events, Spikes, Waveform
from temloop.model.signal import Pulse, Signal
from temloop.scenario import Engine, Scenario
from temloop.scenario.loading import blaming

Progress = Callable[[float], object]


def board_for(scenario: Scenario, engine: Engine, *, seed: int) -> Circuit | None:
    """The drawn circuit that ngspice plays, or None for the model engine."""
    with blaming(scenario.name):
        return build_circuit(scenario, seed=seed) if engine == "spice" else None


def play(
    scenario: Scenario,
    stimulus: Stimulus,
    circuit: Circuit | None,
    *,
    traces: bool = False,
    progress: Progress | None = None,
) -> Simulation:
    """The spikes that the stimulus causes, before any timer. With no circuit, the model fires them."""
    if circuit is None:
        signal, events = as_events(scenario, stimulus)
        with blaming(scenario.name):
            spikes = encode(scenario.machine, signal, events, duration=stimulus.duration, seed=stimulus.seed)
        return Simulation(spikes, {}, (), "")
    waveform = noisy_waveform(scenario, stimulus)
    simulation = simulate(circuit, waveform, seed=stimulus.seed, traces=traces, progress=progress)
    return replace(
        simulation, spikes=_jittered(simulation.spikes, scenario.machine.noise.timing, stimulus.seed)
    )


def as_events(scenario: Scenario, stimulus: Stimulus) -> tuple[Signal, Events]:
    """The stimulus for the model. A recording is exactly a sum of triangles, one on each sample."""
    if stimulus.events is not None:
        return scenario.signal, stimulus.events
    assert stimulus.recording is not None
    time, value = stimulus.recording.time, stimulus.recording.value
    triangle = Pulse("sampled", float(time[3] - time[1]), samples=(0.0, 1.0, 0.0))
    return Signal("pulses", pulse=triangle), Events(time[value != 0], value[value != 0])


def noisy_waveform(scenario: Scenario, stimulus: Stimulus) -> Waveform:
    """What reaches the circuit's input: the generator's waveform and the input noise."""
    clean = to_waveform(scenario, stimulus)
    noise = input_noise(scenario.machine, 0.0, stimulus.duration, np.random.default_rng([stimulus.seed, 0]))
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
