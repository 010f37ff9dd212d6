"""How each part moves the decoded events, or the waveform, when all boards share one calibration.

A board has more parts than most sweeps have boards, so a regression can't tell. Instead each part in
turn is moved in the linear model, which plays the same events with no noise and no timer. It is moved by
its whole tolerance, because the decoder weights spikes differently once they no longer fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np

from tem_circuits.trimming import trimmed
from temloop.bench.board import Circuit, build_circuit
from temloop.bench.disturbance import expected_machine
from temloop.bench.drawn import drawn_machine
from temloop.bench.stimulus import draw_stimulus
from temloop.decoder import Decoded, decode
from temloop.decoder.waveform.block import MARGIN
from temloop.model.encoder import encode
from temloop.model.errors import TemloopError
from temloop.model.noise import Noise
from temloop.model.records import DecodedEvents, Events, Floats, Waveform
from temloop.model.score import rms, score
from temloop.scenario import Scenario
from temloop.sweep.results import Effect, Measure, gain_error

MOST_BURSTS, MOST_INTERVALS = 8, 400
# A lone event that moves this many times further than any other has slipped to another solution.
SLIP = 10.0


def part_effects(scenario: Scenario) -> dict[str, dict[Measure, Effect]]:
    """For each part that has a tolerance, the errors when it alone is at the top of it."""
    if not (scenario.stimulus.events or scenario.signal.bandwidth):
        scenario = scenario.with_values({"stimulus.count": min(scenario.stimulus.count, MOST_BURSTS)})
    exact = build_circuit(scenario, seed=scenario.seed).nominal()
    stimulus, quiet = draw_stimulus(scenario, seed=scenario.seed), replace(scenario.machine, noise=Noise())
    believed, played = drawn_machine(expected_machine(scenario), exact), stimulus.input
    if isinstance(played, Waveform):
        played = played[played.time < MOST_INTERVALS / (2 * scenario.signal.bandwidth)]
    duration = float(played.time[-1]) if isinstance(played, Waveform) else stimulus.duration

    def decoded(circuit: Circuit) -> Decoded:
        spikes = encode(
            drawn_machine(quiet, trimmed(circuit, 0.0)), scenario.signal, played, duration=duration
        )
        return decode(replace(spikes, tick=scenario.board.tick), believed, scenario.signal)

    baseline, effects = decoded(exact), dict[str, dict[Measure, Effect]]()
    effect = (
        _on_waveform(baseline, scenario)
        if isinstance(baseline, Waveform)
        else _on_events(baseline, played, scenario)
    )
    for part in (part for part in exact.parts if part.spread):
        moved = replace(part, value=part.nominal + part.spread)
        board = replace(exact, parts=tuple(moved if each is part else each for each in exact.parts))
        if not (found := effect(decoded(board))):
            raise TemloopError(f"{part.name} alone, at the top of its tolerance, loses every event")
        effects[part.name] = found
    return effects


def _on_waveform(baseline: Waveform, scenario: Scenario) -> Callable[[Decoded], dict[Measure, Effect]]:
    baseline = baseline[baseline.time < baseline.time[-1] - MARGIN / scenario.signal.bandwidth]

    def effect(found: Decoded) -> dict[Measure, Effect]:
        assert isinstance(found, Waveform)
        moved = score(found, baseline)
        return {
            "amplitude": Effect(rms=moved.relative_error, mean=gain_error(moved.errors, moved.truth.value))
        }

    return effect


def _on_events(
    baseline: Decoded, truth: Events | Waveform, scenario: Scenario
) -> Callable[[Decoded], dict[Measure, Effect]]:
    def errors(events: Decoded) -> Floats:
        """Rows of time and amplitude errors, NaN for a missed event."""
        assert isinstance(events, DecodedEvents) and isinstance(truth, Events)
        scored, table = score(events, truth, scenario.machine.time_scale), np.full((2, len(truth)), np.nan)
        table[:, scored.true_index] = scored.time_errors, scored.amplitude_errors
        # An event that is told badly from a neighbour, or split in two, says nothing of a steady effect.
        for invented in np.delete(events.time, scored.decoded_index):
            table[:, np.abs(truth.time - invented) < scenario.machine.time_scale] = np.nan
        table[:, scored.true_index[events.status[scored.decoded_index] == "uncertain"]] = np.nan
        return table

    if np.isnan(before := errors(baseline)).all():
        raise TemloopError("no event is found even with exact parts")

    def effect(found: Decoded) -> dict[Measure, Effect]:
        changes = zip(get_args(Measure), _steady(errors(found) - before), strict=True)
        return {
            measure: Effect(rms=rms(each), mean=float(each.mean())) for measure, each in changes if len(each)
        }

    return effect


def _steady(changes: Floats) -> Floats:
    """Leave out missed events and a lone slip, which any small change may set off."""
    found = changes[:, np.isfinite(changes[0])]
    found = found[:, np.argsort(np.abs(found[0]))]
    slipped = found.shape[1] > 2 and abs(found[0, -1]) > SLIP * abs(found[0, -2])
    return found[:, :-1] if slipped else found
