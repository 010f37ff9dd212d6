"""A scenario's spikes, straight from the machine: no timer and no link."""

from collections.abc import Callable
from dataclasses import replace

from temloop.bench.advice import broken_promises, simulation_warnings, waveform_warnings
from temloop.bench.engines import Progress, play, ready_for, stated_board_for
from temloop.bench.stimulus import draw_stimulus
from temloop.calibration import Calibration
from temloop.model.errors import InputError
from temloop.model.records import Events, Spikes, Waveform
from temloop.scenario import Engine, Scenario


def encode_scenario(
    scenario: Scenario,
    *,
    events: Events | None = None,
    waveform: Waveform | None = None,
    engine: Engine | None = None,
    calibration: Calibration | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
    progress: Progress | None = None,
) -> Spikes:
    """Play the scenario's test stimulus, `events` or a `waveform` into its machine, or a calibrated one.

    The circuit is the one that `run_scenario` builds for the scenario's seed, whatever is played.
    The engine is the model, unless the scenario has only a circuit. A waveform's spikes are in its own time.
    `warn` gets a sentence for each sufficient condition that is broken, and for each op-amp that clips.
    """
    if events is not None and waveform is not None:
        raise InputError("give either events or a waveform to play, not both")
    engine = engine or ("model" if scenario.states_machine or calibration else "spice")
    if calibration is None:
        scenario = ready_for(scenario, engine)
    elif not scenario.states_machine:
        scenario = replace(scenario, machine=calibration.machine)
    stimulus = draw_stimulus(scenario, seed=scenario.seed, events=events, waveform=waveform)
    for sentence in waveform_warnings(scenario, stimulus):
        warn(sentence)
    if calibration is None:
        for sentence in broken_promises(scenario, events) if waveform is None else ():
            warn(sentence)
    elif engine != "model":
        raise InputError("a calibration describes no circuit, so only the model engine can play it")
    elif stimulus.events is None and not scenario.signal.bandwidth:
        raise InputError("a calibration holds the response to one event, so it can't play a recording")
    else:
        machine, signal = calibration.setup(scenario.signal)
        # A calibration has the board's noise in it, and no parts for the surroundings to act on.
        scenario = scenario.with_values({"circuit.noise": False, "surroundings": None})
        scenario = replace(scenario, machine=machine, signal=signal, added_noise=machine.noise)
    simulation = play(
        scenario, stimulus, stated_board_for(scenario, engine, seed=scenario.seed), progress=progress
    )
    for sentence in (
        *(scenario.probed.warnings if scenario.probed else ()),
        *simulation_warnings(simulation),
    ):
        warn(sentence)
    spikes, delay = simulation.spikes, stimulus.delay
    return replace(spikes, time=spikes.time - delay, until=spikes.until - delay) if delay else spikes
