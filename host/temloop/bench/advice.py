"""Warnings about what a scenario plays."""

import math

import numpy as np

from temloop.bench.drawn import cannot_forecast
from temloop.bench.engines import Board, Modelled, drawn
from temloop.bench.rules import broken_rules
from temloop.bench.spice import Simulation
from temloop.bench.stimulus import Stimulus, listed_events, pattern
from temloop.design.conditions import broken_conditions
from temloop.design.rules import RULES
from temloop.model.records import Events
from temloop.model.spectra import Spectrum, frequency_response
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming

# Gaps that add up to exactly the span may exceed it by rounding.
ROUNDING = 1 + 1e-9
NOTABLE_LOSS = 1e-7


def broken_promises(scenario: Scenario, events: Events | None = None) -> list[str]:
    """A sentence for each sufficient condition that these events, or the test stimulus, break."""
    signal = scenario.signal
    if not scenario.states_machine:
        return []
    if events is None:
        if scenario.stimulus.recording or signal.bandwidth:
            return []
        events = listed_events(scenario, "test")
    if events is None:
        drawn = pattern(scenario)
        least, most = drawn.amplitude
        span = (drawn.burst_size - 1) * drawn.burst_spacing[1]
        fits = drawn.burst_size <= signal.burst_size and span <= signal.burst_span * ROUNDING
        spacing = drawn.spacing[0] if fits else drawn.burst_spacing[0]
        if drawn.poisson:
            return [
                "Poisson arrivals overlap, which no sufficient condition covers: expect some to be flagged"
            ]
    else:
        sizes = np.abs(events.amplitude[events.amplitude != 0])
        if not len(sizes):
            return []
        least, most, spacing = float(sizes.min()), float(sizes.max()), _least_spacing(scenario, events)
    with blaming(scenario.name):
        return broken_conditions(
            scenario.machine, signal, least_amplitude=least, most_amplitude=most, least_spacing=spacing
        )


def waveform_warnings(scenario: Scenario, stimulus: Stimulus) -> list[str]:
    """Of what a bandlimited stimulus has lost, and of triggers that it would overload."""
    bandwidth, sentences = scenario.signal.bandwidth, []
    if not (bandwidth and stimulus.recording):
        return []
    spectrum = Spectrum(stimulus.recording, bandwidth)
    if (lost := max(spectrum.lost, stimulus.played.lost if stimulus.played else 0.0)) > NOTABLE_LOSS:
        sentences.append(
            f"the part of the waveform above {bandwidth:g} Hz, {10 * math.log10(lost):.0f} dB of it, is left "
            "out before it is played, and isn't counted as an error. To keep more, raise signal.bandwidth, "
            "or give design a larger --bandwidth"
        )
    for channel in scenario.machine.channels if scenario.states_machine else ():
        output = spectrum.sampled(4 * bandwidth, frequency_response(channel.kernel, spectrum.frequencies))
        sentences += RULES[channel.trigger.title].waveform_conditions(
            channel.trigger, float(np.abs(output.value).max()), bandwidth
        )
    return list(dict.fromkeys(sentences))


def circuit_warnings(scenario: Scenario, board: Board) -> list[str]:
    if circuit := drawn(board):
        return list(broken_rules(scenario, circuit)) + (
            cannot_forecast(circuit) if isinstance(board, Modelled) else []
        )
    return list(scenario.probed.warnings if scenario.probed else ())


def simulation_warnings(simulation: Simulation) -> list[str]:
    return [*filter(None, [simulation.retried]), *map(str, simulation.clipping)]


def _least_spacing(scenario: Scenario, events: Events) -> float:
    """From the last event of one burst to the first of the next."""
    least, first, previous, size = math.inf, -math.inf, -math.inf, 0
    for time in events.time.tolist():
        if size >= scenario.signal.burst_size or time - first > scenario.signal.burst_span * ROUNDING:
            least, first, size = min(least, time - previous), time, 0
        previous, size = time, size + 1
    return least
