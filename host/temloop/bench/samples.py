"""The events that a recording's own samples show. With no truth, they are what a machine is held to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from temloop.bench.waveforms import Played
from temloop.decoder.statuses import statuses
from temloop.decoder.varied.stream import FIRST_VARIATION, SMOOTHING_IN_T, found_in_samples
from temloop.model.records import DecodedEvents
from temloop.scenario import Scenario

# A pulse has begun when this share of it has passed.
BEGUN = 0.05


def events_in_samples(
    scenario: Scenario, played: Played, decoded: DecodedEvents, progress: Callable[[float], object]
) -> DecodedEvents:
    """A signal class of exact events doesn't say what size is usual, so the `decoded` ones do."""
    signal = scenario.signal
    if not signal.variation:
        usual = np.median(np.abs(decoded.amplitude)) if len(decoded) else np.ptp(played.waveform.value) / 2
        signal = replace(signal, variation=FIRST_VARIATION, usual_amplitude=float(usual))
    smoothing = SMOOTHING_IN_T * scenario.machine.time_scale
    found = found_in_samples(played.waveform, signal, smoothing, progress).events
    deviations = np.sqrt([found["time_variance"], found["amplitude_variance"]])
    events = DecodedEvents(
        found["time"].copy(),
        found["amplitude"].copy(),
        deviations[0],
        deviations[1],
        statuses(found["doubts"]),
    )
    return within_recording(events, scenario, played)


def within_recording(events: DecodedEvents, scenario: Scenario, played: Played) -> DecodedEvents:
    """Its fades are not its own. An event that one of its ends cuts short has lost spikes, as in a gap."""
    scale, (start, end), pulse = scenario.machine.time_scale, played.span, scenario.signal.pulse
    events = events[(events.time > start - scale) & (events.time < end + scale)]
    rise = max(-pulse.outline().time_of_fraction(BEGUN), scale) if pulse else scale
    cut = (events.time < start + rise) | (events.time > end - scale)
    return replace(events, status=np.where(cut, "gap", events.status))
