"""The waveforms inside the machine during a test's first events, for the report."""

import numpy as np

from temloop.bench.engines import as_events
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import edge_time, event_reach
from temloop.bench.trial import Take
from temloop.model.records import Events, Floats, Waveform
from temloop.model.signal import render, response
from temloop.scenario import Scenario

SHOWN_REACHES = 5.5
RECORDING_REACHES = 14.0
SAMPLES = 4000


def first_traces(scenario: Scenario, take: Take, traced: Simulation | None) -> dict[str, Waveform]:
    """The node voltages of `traced`, a short run of the take's start; or the model's noise-free signals."""
    events, reach = take.stimulus.events, event_reach(scenario)
    start, end = 0.0, RECORDING_REACHES * reach
    if events is not None and len(events):
        start, end = max(events.time[0] - reach / 4, 0.0), events.time[0] + SHOWN_REACHES * reach
    end = min(end, traced.spikes.until if traced else take.stimulus.duration)
    traces = traced.traces if traced else _model_traces(scenario, take, np.linspace(start, end, SAMPLES))
    return {name: _between(trace, start, end) for name, trace in traces.items()}


def _between(trace: Waveform, start: float, end: float) -> Waveform:
    time = np.concatenate([[start], trace.time[(trace.time > start) & (trace.time < end)], [end]])
    return Waveform(time, np.interp(time, trace.time, trace.value))


def _model_traces(scenario: Scenario, take: Take, grid: Floats) -> dict[str, Waveform]:
    signal, events = as_events(scenario, take.stimulus)
    spikes = take.simulation.spikes
    near = events.time < grid[-1] + event_reach(scenario)
    events, recording = Events(events.time[near], events.amplitude[near]), take.stimulus.recording
    traces = {"input": recording or render(events, signal, duration=grid[-1], edge=edge_time(scenario))}
    for index, channel in enumerate(scenario.machine.channels):
        shape, trigger = response(channel.kernel, signal), channel.trigger
        fired = spikes.time[(spikes.channel == index) & (spikes.time > grid[0]) & (spikes.time < grid[-1])]
        time = np.union1d(grid, np.append(fired, np.nextafter(fired, np.inf)))
        output = np.zeros(len(time))
        for centre, amplitude in zip(events.time, events.amplitude, strict=True):
            reached = slice(*np.searchsorted(time, [centre + shape.start, centre + shape.end]))
            output[reached] += amplitude * shape(time[reached] - centre)
        traces[f"ch{index}.filter"] = Waveform(time, output)
        name, inner = trigger.inner_trace(time, output, fired)
        traces[f"ch{index}.{name}"] = Waveform(time, inner)
    return traces
