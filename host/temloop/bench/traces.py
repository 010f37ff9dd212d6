"""The waveforms inside the machine during a test's first events, for the report."""

import math
from dataclasses import replace

import numpy as np

from temloop.bench.board import Circuit
from temloop.bench.drawn import drawn_machine
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import Stimulus, event_reach, to_waveform, until
from temloop.bench.trial import Take
from temloop.bench.waveforms import FADE
from temloop.model.output import filter_output
from temloop.model.records import Events, Floats, Waveform
from temloop.scenario import Scenario

SHOWN_REACHES = 5.5
RECORDING_REACHES = 14.0
SAMPLES = 4000


def first_traces(
    scenario: Scenario, take: Take, traced: Simulation | None, circuit: Circuit | None, events: Events | None
) -> dict[str, Waveform]:
    """The node voltages of `traced`, a short run of the take's start; or the model's noise-free signals."""
    start, reach = shown_from(scenario, take.stimulus), event_reach(scenario)
    end = start + RECORDING_REACHES * reach
    if events:
        start, end = max(events.time[0] - reach / 4, 0.0), events.time[0] + SHOWN_REACHES * reach
    end = min(end, traced.spikes.until if traced else take.stimulus.duration)
    if traced:
        traces = traced.traces
    elif circuit:
        as_built = replace(scenario, machine=drawn_machine(scenario.machine, circuit))
        traces = _in_volts(_model_traces(as_built, take, np.linspace(start, end, SAMPLES)), circuit)
    else:
        traces = _model_traces(scenario, take, np.linspace(start, end, SAMPLES))
    return {name: _between(trace, start, end) for name, trace in traces.items()}


def shown_from(scenario: Scenario, stimulus: Stimulus) -> float:
    """Where a waveform is past its silence and its fade."""
    fade = (
        FADE / (2 * scenario.signal.bandwidth)
        if scenario.signal.bandwidth and scenario.stimulus.recording
        else 0.0
    )
    return stimulus.played.span[0] + fade if stimulus.played else 0.0


def _between(trace: Waveform, start: float, end: float) -> Waveform:
    time = np.concatenate([[start], trace.time[(trace.time > start) & (trace.time < end)], [end]])
    return Waveform(time, np.interp(time, trace.time, trace.value))


def _model_traces(scenario: Scenario, take: Take, grid: Floats) -> dict[str, Waveform]:
    spikes, stimulus = take.simulation.spikes, take.stimulus
    traces = {"input": to_waveform(scenario, until(stimulus, grid[-1] + event_reach(scenario)))}
    for index, channel in enumerate(scenario.machine.channels):
        fired = spikes.time[(spikes.channel == index) & (spikes.time > grid[0]) & (spikes.time < grid[-1])]
        time = np.union1d(grid, np.append(fired, np.nextafter(fired, np.inf)))
        output = filter_output(scenario.machine, scenario.signal, stimulus.input, time, channel=index).value
        traces[f"ch{index}.filter"] = Waveform(time, output)
        name, inner = channel.trigger.inner_trace(time, output, fired)
        traces[f"ch{index}.{name}"] = Waveform(time, inner)
    return traces


def _in_volts(traces: dict[str, Waveform], circuit: Circuit) -> dict[str, Waveform]:
    """A reference shares the filter's volts. An integrator or a capacitive amplifier inverts."""
    scales = {"input": circuit.input_scale}
    for lane in circuit.lanes:
        inner = lane.gain if lane.generator else -math.copysign(lane.volts, lane.gain)
        scales |= {f"{lane.name}.filter": lane.gain, f"{lane.name}.{lane.inner}": inner}
    return {name: Waveform(trace.time, scales[name] * trace.value) for name, trace in traces.items()}
