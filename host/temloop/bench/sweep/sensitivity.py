"""How each part moves the decoded events when all boards share one calibration.

A board has more parts than most sweeps have boards, so a regression can't tell. Instead each part in
turn is moved a little in the linear model, which plays the same events with no noise and no timer.
"""

from dataclasses import replace

import numpy as np

from temloop.bench.spice import Circuit, build_circuit
from temloop.bench.stimulus import draw_stimulus
from temloop.bench.sweep.linear import drawn_machine
from temloop.bench.sweep.results import Effect, Measure
from temloop.decoder import decode
from temloop.model.encoder import encode
from temloop.model.errors import TemloopError
from temloop.model.machine import Noise
from temloop.model.records import Floats
from temloop.report.score import rms, score
from temloop.scenario import Scenario

# A part is moved by this share of its tolerance, which leaves the decoder's choices as they were.
NUDGE = 1e-3
# The timer that the decoder is told of is at least this coarse, in T, so that a nudge is no misfit.
LEAST_TIMING = 1e-5
MOST_BURSTS = 16


def part_effects(scenario: Scenario) -> dict[str, dict[Measure, Effect]]:
    """For each part that has a tolerance, the first-order errors when it is at the top of it."""
    if not scenario.stimulus.events:
        scenario = scenario.with_values({"stimulus.count": min(scenario.stimulus.count, MOST_BURSTS)})
    exact = build_circuit(scenario, seed=scenario.seed).nominal()
    stimulus, time_scale = draw_stimulus(scenario, seed=scenario.seed), scenario.machine.time_scale
    truth, quiet = stimulus.events, replace(scenario.machine, noise=Noise())
    assert truth is not None
    # The decoder weights the spikes as it would on the real board.
    timing = max(scenario.board.timing_error, LEAST_TIMING * time_scale)
    noise = replace(scenario.machine.noise, timing=float(np.hypot(scenario.machine.noise.timing, timing)))
    believed = replace(drawn_machine(quiet, exact), noise=noise)

    def errors(circuit: Circuit) -> Floats:
        spikes = encode(drawn_machine(quiet, circuit), scenario.signal, truth, duration=stimulus.duration)
        scored = score(decode(spikes, believed, scenario.signal), truth, time_scale)
        if scored.missed or scored.invented:
            raise TemloopError("even a board with all but exact parts misses or invents events")
        return np.array([scored.time_errors, scored.amplitude_errors])

    baseline, effects = errors(exact), dict[str, dict[Measure, Effect]]()
    for part in (part for part in exact.parts if part.spread):
        moved = replace(part, value=part.nominal + NUDGE * part.spread)
        board = replace(exact, parts=tuple(moved if each is part else each for each in exact.parts))
        time, amplitude = (
            Effect(rms=rms(change), mean=float(change.mean()))
            for change in (errors(board) - baseline) / NUDGE
        )
        effects[part.name] = {"time": time, "amplitude": amplitude}
    return effects
