"""How each part moves the decoded events when all boards share one calibration.

A board has more parts than most sweeps have boards, so a regression can't tell. Instead each part in
turn is moved in the linear model, which plays the same events with no noise and no timer. It is moved by
its whole tolerance, because the decoder weights spikes differently once they no longer fit.
"""

from dataclasses import replace

import numpy as np

from tem_circuits.trimming import trimmed
from temloop.bench.board import Circuit, build_circuit
from temloop.bench.disturbance import expected_machine
from temloop.bench.drawn import drawn_machine
from temloop.bench.stimulus import draw_stimulus
from temloop.decoder import decode_events
from temloop.model.encoder import encode
from temloop.model.errors import TemloopError
from temloop.model.noise import Noise
from temloop.model.records import Floats
from temloop.model.score import rms, score
from temloop.scenario import Scenario
from temloop.sweep.results import Effect, Measure

MOST_BURSTS = 8
# A lone event that moves this many times further than any other has slipped to another solution.
SLIP = 10.0


def part_effects(scenario: Scenario) -> dict[str, dict[Measure, Effect]]:
    """For each part that has a tolerance, the errors when it alone is at the top of it."""
    if not scenario.stimulus.events:
        scenario = scenario.with_values({"stimulus.count": min(scenario.stimulus.count, MOST_BURSTS)})
    exact = build_circuit(scenario, seed=scenario.seed).nominal()
    stimulus = draw_stimulus(scenario, seed=scenario.seed)
    truth, quiet = stimulus.events, replace(scenario.machine, noise=Noise())
    assert truth is not None
    believed = drawn_machine(expected_machine(scenario), exact)

    def errors(circuit: Circuit) -> Floats:
        """Rows of time and amplitude errors, NaN for a missed event."""
        spikes = encode(
            drawn_machine(quiet, trimmed(circuit, 0.0)), scenario.signal, truth, duration=stimulus.duration
        )
        events = decode_events(replace(spikes, tick=scenario.board.tick), believed, scenario.signal)
        scored, table = score(events, truth, scenario.machine.time_scale), np.full((2, len(truth)), np.nan)
        table[:, scored.true_index] = scored.time_errors, scored.amplitude_errors
        # An event that is told badly from a neighbour, or split in two, says nothing of a steady effect.
        for invented in np.delete(events.time, scored.decoded_index):
            table[:, np.abs(truth.time - invented) < scenario.machine.time_scale] = np.nan
        table[:, scored.true_index[events.status[scored.decoded_index] == "uncertain"]] = np.nan
        return table

    baseline, effects = errors(exact), dict[str, dict[Measure, Effect]]()
    if np.isnan(baseline).all():
        raise TemloopError("no event is found even with exact parts")
    for part in (part for part in exact.parts if part.spread):
        moved = replace(part, value=part.nominal + part.spread)
        board = replace(exact, parts=tuple(moved if each is part else each for each in exact.parts))
        changes = _steady(errors(board) - baseline)
        if not changes.size:
            raise TemloopError(f"{part.name} alone, at the top of its tolerance, loses every event")
        time, amplitude = (Effect(rms=rms(change), mean=float(change.mean())) for change in changes)
        effects[part.name] = {"time": time, "amplitude": amplitude}
    return effects


def _steady(changes: Floats) -> Floats:
    """Leave out missed events and a lone slip, which any small change may set off."""
    found = changes[:, np.isfinite(changes[0])]
    found = found[:, np.argsort(np.abs(found[0]))]
    slipped = found.shape[1] > 2 and abs(found[0, -1]) > SLIP * abs(found[0, -2])
    return found[:, :-1] if slipped else found
