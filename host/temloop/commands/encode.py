"""A scenario's spikes, straight from the machine: no timer and no link."""

from collections.abc import Callable
from dataclasses import replace

from temloop.bench.advice import broken_promises, simulation_warnings
from temloop.bench.engines import Progress, board_for, play
from temloop.bench.stimulus import draw_stimulus
from temloop.calibration import Calibration
from temloop.model.errors import InputError
from temloop.model.records import Events, Spikes
from temloop.scenario import Engine, Scenario


def encode_scenario(
    scenario: Scenario,
    *,
    events: Events | None = None,
    engine: Engine = "model",
    calibration: Calibration | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
    progress: Progress | None = None,
) -> Spikes:
    """Play the scenario's test stimulus, or `events`, into its machine or into a calibrated one.

    The circuit is the one that `run_scenario` builds for the scenario's seed, whatever the events.
    `warn` gets a sentence for each sufficient condition that is broken, and for each op-amp that clips.
    """
    stimulus = draw_stimulus(scenario, seed=scenario.seed, events=events)
    if calibration is None:
        for sentence in broken_promises(scenario, events):
            warn(sentence)
    elif engine != "model":
        raise InputError("a calibration describes no circuit, so only the model engine can play it")
    elif stimulus.events is None:
        raise InputError("a calibration holds the response to one event, so it can't play a recording")
    else:
        machine, signal = calibration.setup(scenario.signal)
        # A calibration has the board's noise in it, and no parts for the surroundings to act on.
        scenario = scenario.with_values({"circuit.noise": False, "surroundings": None})
        scenario = replace(scenario, machine=machine, signal=signal)
    simulation = play(scenario, stimulus, board_for(scenario, engine, seed=scenario.seed), progress=progress)
    for sentence in simulation_warnings(simulation):
        warn(sentence)
    return simulation.spikes
