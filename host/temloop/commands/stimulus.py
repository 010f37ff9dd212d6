"""A stimulus for a waveform generator: evenly spaced samples, and the table of the events in them."""

import math
from dataclasses import replace

import numpy as np

from temloop.bench.probe import probed
from temloop.bench.stimulus import Purpose, draw_stimulus, edge_time, to_waveform
from temloop.bench.waveforms import GENERATOR_OVERSAMPLING, for_generator
from temloop.model.errors import InputError
from temloop.model.records import Events, Waveform
from temloop.scenario import Scenario
from temloop.scenario.recording import means_around

# Samples in a pulse's width, or in two edges.
USUAL_SAMPLES, LEAST_SAMPLES = 16, 2
MOST_SAMPLES = 20_000_000


def generator_stimulus(
    scenario: Scenario, purpose: Purpose = "calibration", *, rate: float | None = None
) -> tuple[Events, Waveform]:
    """The scenario's events, and their waveform at `rate` samples a second.

    Each event is moved to the nearest sample, so that all of them are played with the very same shape.
    A bandlimited signal has no events.
    """
    if not (scenario.states_machine or scenario.signal.bandwidth):
        scenario = probed(scenario)  # for how long a response lasts
    stimulus = draw_stimulus(scenario, purpose, seed=scenario.seed)
    if (bandwidth := scenario.signal.bandwidth) and stimulus.recording:
        rate = rate or _round_up(GENERATOR_OVERSAMPLING * bandwidth)
        if not 2 * bandwidth < rate <= MOST_SAMPLES / stimulus.duration:
            raise InputError(
                f"the rate must be from {2 * bandwidth:g} to {MOST_SAMPLES / stimulus.duration:g}, not "
                f"{rate:g}"
            )
        return Events(np.empty(0), np.empty(0)), for_generator(
            stimulus.recording, bandwidth, stimulus.duration, rate
        )
    if stimulus.events is None:
        raise InputError(
            f"{scenario.name}: the test stimulus is a recording already, with no table of events"
        )
    pulse = scenario.playing(purpose).signal.pulse
    width = pulse.width if pulse else 2 * edge_time(scenario)
    if rate is None:
        rate = _round_up(USUAL_SAMPLES / width)
    if not rate * width >= LEAST_SAMPLES:
        raise InputError(
            f"an event lasts {width:g} s, so the rate must be {LEAST_SAMPLES / width:g} or more, not {rate:g}"
        )
    if rate * stimulus.duration > MOST_SAMPLES:
        raise InputError(
            f"{stimulus.duration:g} s at {rate:g} samples a second is over the limit of {MOST_SAMPLES:,} "
            "samples: lower the rate or the count of events"
        )
    events = Events(np.round(stimulus.events.time * rate) / rate, stimulus.events.amplitude)
    time = np.arange(math.ceil(stimulus.duration * rate) + 1) / rate
    return events, Waveform(time, means_around(to_waveform(scenario, replace(stimulus, events=events)), time))


def _round_up(rate: float) -> float:
    decade = 10.0 ** math.floor(math.log10(rate))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= rate)
