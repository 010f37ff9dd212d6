"""Play a long recording through the model piece by piece, in memory that doesn't grow with its length.

Each piece is faded in before its own part begins. The trigger's state isn't carried over, so a joint may be
off by one level. That is why only a signal with a variation is played so: to it, a level is background.
The rails are left to the rules check, which sees the loudest pieces.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from temloop.bench.stimulus import GENTLE_REACHES, Stimulus, event_reach, is_long
from temloop.model.records import Spikes, Waveform
from temloop.scenario import Scenario

PIECE_IN_T = 2500


def goes_in_pieces(scenario: Scenario, stimulus: Stimulus) -> bool:
    """A reference's phase would start again with each."""
    return bool(
        is_long(scenario, stimulus)
        and scenario.signal.variation
        and scenario.machine.channels[0].trigger.spans
    )


def in_pieces(
    scenario: Scenario,
    stimulus: Stimulus,
    play: Callable[[Scenario, Stimulus], Spikes],
    progress: Callable[[float], object] | None,
) -> Spikes:
    whole, around, reach = stimulus.recording, scenario.surroundings, event_reach(scenario)
    assert whole
    count, lead = (
        round(stimulus.duration / (PIECE_IN_T * scenario.machine.time_scale)),
        GENTLE_REACHES * reach,
    )
    joints, spikes = np.linspace(0, stimulus.duration, count + 1), []
    for number, (start, end) in enumerate(pairwise(joints)):
        piece = whole[slice(*np.searchsorted(whole.time, [start - lead - reach, end + reach]))]
        shift, time = float(piece.time[0]), piece.time - piece.time[0]
        piece = Waveform(time, piece.value * (np.minimum(time / lead, 1) if number else 1))
        warmed = {
            "temperature_step": around.temperature_step + around.temperature_ramp * number / count,
            "temperature_ramp": around.temperature_ramp / count,
        }
        played = play(
            replace(scenario, surroundings=around.model_copy(update=warmed)),
            Stimulus(None, piece, float(time[-1]), stimulus.seed + number),
        )
        fired = replace(played, time=played.time + shift, until=end)
        spikes.append(fired[(fired.time >= start) & (fired.time < end)])
        if progress:
            progress((number + 1) / count)
    return Spikes.join(spikes)
