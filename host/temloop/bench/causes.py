"""What each of the surroundings adds to the errors: the model plays the test with it, and without."""

import math
from dataclasses import replace

import numpy as np

from temloop.bench.board import Circuit
from temloop.bench.disturbance import expected_machine
from temloop.bench.drawn import drawn_machine
from temloop.bench.engines import Modelled, play
from temloop.bench.stimulus import draw_stimulus
from temloop.decoder import decode_events
from temloop.model.records import Events
from temloop.model.score import rms, score
from temloop.report.result import Cause, Errors
from temloop.scenario import Scenario

# Each cause's keys, and what lessens it.
SURROUNDINGS = {
    "hum": (("hum",), "shield the input and break ground loops, to lower surroundings.hum"),
    "supply ripple": (("ripple",), "use a quieter supply, to lower surroundings.ripple"),
    "source offset": (
        ("source_offset", "source_drift"),
        "trim again with the source at rest, or use a steadier source",
    ),
    "temperature": (
        ("temperature_step", "temperature_ramp"),
        "calibrate once the board has warmed up, or use resistors and capacitors that drift less",
    ),
}
ORIGIN = "modelled: how the events move when the board meets this alone, after the decoder's tracking"


def surroundings_causes(
    scenario: Scenario, circuit: Circuit, events: Events
) -> tuple[dict[str, Cause], float]:
    """Each cause that acts; and the change of gain that all events share, which is not in those."""
    if not scenario.surroundings.causes:
        return {}, 0.0
    stimulus, believed = (
        draw_stimulus(scenario, seed=scenario.seed, events=events),
        expected_machine(scenario),
    )
    # Noise that is drawn for each spike would differ between the two runs.
    chips = circuit.build.chips
    quiet = replace(scenario, added_noise=replace(scenario.added_noise, comparator=0, timing=0))
    circuit = replace(
        circuit,
        build=replace(circuit.build, chips=replace(chips, comparator=replace(chips.comparator, noise=0.0))),
    )
    believed = drawn_machine(believed, circuit)

    def decoded(*keys: str) -> Events:
        alone = replace(quiet, surroundings=scenario.surroundings.only(*keys))
        played = play(alone, stimulus, Modelled(circuit))
        found = decode_events(replace(played.spikes, tick=scenario.board.tick), believed, scenario.signal)
        # What is invented or in doubt in both runs would differ by far more than a sound event does.
        found = found[found.status == "ok"]
        return found[score(found, events, scenario.machine.time_scale).decoded_index]

    baseline, causes, gain_change = decoded(), {}, 0.0
    for name, (keys, remedy) in SURROUNDINGS.items():
        if scenario.surroundings.only(*keys).causes:
            moved = score(decoded(*keys), baseline, scenario.machine.time_scale)
            shared = float(np.mean(moved.amplitude_errors)) if name == "temperature" and moved.found else 0.0
            errors = Errors(moved.time_rms, rms(moved.amplitude_errors - shared))
            causes[name], gain_change = Cause(errors, ORIGIN, remedy), gain_change + shared
    return {name: cause for name, cause in causes.items() if math.isfinite(cause.errors.time)}, gain_change
