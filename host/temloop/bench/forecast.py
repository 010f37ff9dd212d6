"""A short model run of a drawn board: calibrate it, test it, and say how it did."""

from typing import NamedTuple

from temloop.bench.advice import simulation_warnings
from temloop.bench.board import build_circuit
from temloop.bench.disturbance import expected_machine
from temloop.bench.drawn import drawn_machine
from temloop.bench.engines import Board, Modelled, board_for
from temloop.bench.stimulus import Purpose
from temloop.bench.trial import Take, calibrate_from, record
from temloop.bench.waveform_trial import waveform_score
from temloop.calibration import Calibration
from temloop.decoder import decode_events
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.score import decibels
from temloop.model.score import score as scored
from temloop.model.signal import Signal
from temloop.report.summary import percent, with_prefix
from temloop.report.verdict import MOST_AMPLITUDE_ERROR, event_faults, waveform_faults
from temloop.scenario import Scenario

# Other parts and other noise may do this many times worse, and must still work.
MARGIN = 2.0
MOST_FLAGGED_SHARE = 0.25
KNOWN_EVENTS = 24


class Forecast(NamedTuple):
    """`fault` says why the board doesn't work, if it doesn't."""

    figures: str = ""
    fault: str = ""


def forecast(scenario: Scenario) -> Forecast:
    """What `temloop run --engine model` finds, but from fewer known events."""
    scenario = scenario.with_values({"engine": "model", "calibration.count": KNOWN_EVENTS})
    board = board_for(scenario, "model", seed=scenario.seed)
    try:
        known, test = (_take(scenario, each, board, scenario.seed) for each in ("calibration", "test"))
        return _judged(*_calibrated(scenario, known).setup(), test, scenario.machine.time_scale)
    except InputError as error:
        return Forecast(fault=str(error).removeprefix(f"{scenario.name}: "))


def screen(scenario: Scenario) -> str:
    """What fails on the next seed's board even if it is known exactly. That is quick to find."""
    scenario = scenario.with_values({"seed": scenario.seed + 1, "board.clock_error_ppm": 0})
    circuit = build_circuit(scenario, seed=scenario.seed)
    machine = drawn_machine(expected_machine(scenario), circuit)
    try:
        test = _take(scenario, "test", Modelled(circuit), scenario.seed)
        return _judged(machine, scenario.signal, test, scenario.machine.time_scale).fault
    except InputError as error:
        return str(error).removeprefix(f"{scenario.name}: ")


def _calibrated(scenario: Scenario, known: Take) -> Calibration:
    try:
        calibration = calibrate_from(scenario, known)
    except InputError as error:
        # Its diagnosis is for a bench, where the file or the wiring may be wrong.
        raise InputError(
            "no calibration fits: the spikes are too few, or hum and noise swamp them"
        ) from error
    # The model has lost none, so a short test that passes would be luck.
    if calibration.quality.conditions.missed_spikes:
        raise InputError("hum and noise between the events are so large that they pass for lost spikes")
    # A short test can miss the smallest events, and the known ones hold them.
    held_out = calibration.quality.held_out_amplitude_rms
    if calibration.quality.events and held_out > MOST_AMPLITUDE_ERROR / MARGIN:
        raise InputError(f"the known events' amplitudes are {percent(held_out)} off")
    return calibration


def _take(scenario: Scenario, purpose: Purpose, board: Board, seed: int) -> Take:
    take = record(scenario, purpose, board, seed=seed, port=False)
    for sentence in simulation_warnings(take.simulation) + take.capture.statistics.problems():
        raise InputError(sentence)
    return take


def _judged(machine: Machine, signal: Signal, test: Take, time_scale: float) -> Forecast:
    if test.stimulus.events is None:
        error = waveform_score(machine, signal, test).relative_error
        return Forecast(
            f"a signal-to-error ratio of {decibels(error):.1f} dB", waveform_faults(error, MARGIN)
        )
    score = scored(decode_events(test.capture.spikes, machine, signal), test.stimulus.events, time_scale)
    fault = event_faults(score, MARGIN)
    if not fault and score.flagged > MOST_FLAGGED_SHARE * score.found:
        fault = f"{score.flagged} of {score.found} events were flagged as doubtful"
    time = with_prefix(score.time_rms * time_scale, "s")
    errors = f"errors of {time} and {percent(score.amplitude_rms)} rms"
    return Forecast(f"all {score.found} events found, {score.flagged} flagged; {errors}", fault)
