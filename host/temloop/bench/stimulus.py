"""The signals that a scenario plays: the test stimulus, and the known events for calibration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from temloop.bench import waveforms
from temloop.files.tables import read_events
from temloop.model.errors import InputError
from temloop.model.kernels import Kernel, Rational, Unfiltered
from temloop.model.records import Events, Floats, Waveform
from temloop.model.signal import render, response
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming
from temloop.scenario.stimulus import Signs

Purpose = Literal["test", "calibration"]
Span = tuple[float, float]

MOST_RENDERED_EVENTS = 20_000
EDGES_PER_T = 100
# An RC tail is down to 1 % after this many time constants.
SETTLING = 4.6
SPACING_IN_REACHES = (1.5, 2.0)
PAPER_AMPLITUDES = (1.0, 2.0)
# Known events go this much past the test's sizes, so that no test event is at the edge of what was seen.
CALIBRATION_MARGIN = 1.1
# One in so many known events comes in the tail of the last, from this share of its reach on.
IN_TAIL_EVERY, TAIL_FROM = 4, 0.6
LEAST_OF_RECORDING = 0.2
LOUDEST_BURSTS, RINGING_BURSTS = 4, 24
GENTLE_REACHES = 10
LONG_IN_T = 10_000
# Of a long table or recording, so many responses' length stands for its spike rate.
BUSIEST_REACHES = 2000
# With Poisson arrivals, the gains leave room for this many of the largest events at once.
PILED_EVENTS = 2


@dataclass(frozen=True, eq=False)
class Stimulus:
    """Events or a recording, played from time 0 to `duration`. `seed` draws the noise that goes with it."""

    events: Events | None
    recording: Waveform | None
    duration: float
    seed: int
    purpose: Purpose = "test"
    played: waveforms.Played | None = None
    delay: float = 0.0  # of a waveform that came with its own times

    @property
    def input(self) -> Events | Waveform:
        played = self.recording if self.events is None else self.events
        assert played is not None
        return played


@dataclass(frozen=True)
class Pattern:
    """How events are drawn, with every default filled in. `spacing` is from one burst's end to the next."""

    count: int
    amplitude: Span
    spacing: Span
    signs: Signs
    burst_size: int = 1
    burst_spacing: Span = (0.0, 0.0)
    poisson: bool = False
    in_tails: Span | None = None  # the shorter spacing of some known events


def draw_stimulus(
    scenario: Scenario,
    purpose: Purpose = "test",
    *,
    seed: int,
    events: Events | None = None,
    waveform: Waveform | None = None,
) -> Stimulus:
    """The test signal or the known events, which are independent for one seed; or what is given."""
    random = np.random.default_rng([seed, purpose == "calibration"])
    noise_seed, scenario = int(random.integers(2**63)), scenario.playing(purpose)
    played = None
    if waveform is not None:
        # It is played from its first sample, unless that comes soon after time 0.
        first = float(waveform.time[0])
        delay = 0.0 if 0 <= first <= np.ptp(waveform.time) else -first
        waveform = Waveform(waveform.time + delay, waveform.value)
        return Stimulus(None, waveform, float(waveform.time[-1]), noise_seed, delay=delay)
    if scenario.signal.bandwidth:
        if events is not None or scenario.stimulus.events or scenario.calibration.events:
            raise InputError(
                f"{scenario.name}: the signal is bandlimited, so it has no events: play a waveform"
            )
        played = (waveforms.test_waveform if purpose == "test" else waveforms.known_waveform)(
            scenario, random
        )
    elif events is None and purpose == "test" and scenario.stimulus.recording:
        played = waveforms.recording_of_events(scenario, event_reach(scenario))
    if played:
        return Stimulus(None, played.waveform, float(played.waveform.time[-1]), noise_seed, purpose, played)
    if events is None:
        events = listed_events(scenario, purpose)
    if events is None:
        drawn = pattern(scenario, purpose)
        events = _draw(scenario, drawn, random, graded=purpose == "calibration")
    return Stimulus(events, None, _duration(scenario, events), noise_seed, purpose)


def until(stimulus: Stimulus, end: float) -> Stimulus:
    """Its start."""
    end, events = min(end, stimulus.duration), stimulus.events
    return replace(stimulus, events=None if events is None else events[events.time < end], duration=end)


def pattern(scenario: Scenario, purpose: Purpose = "test") -> Pattern:
    """For a table of events or a recording: the pattern that is most like it."""
    settings, signal, reach = scenario.stimulus, scenario.signal, event_reach(scenario)
    usual_spacing = (SPACING_IN_REACHES[0] * reach, SPACING_IN_REACHES[1] * reach)
    size = settings.burst_size or signal.burst_size
    widest = (signal.burst_span or scenario.machine.time_scale) / max(size - 1, 1)
    test = Pattern(
        settings.count,
        settings.amplitude or _natural_amplitudes(scenario, size),
        settings.spacing or usual_spacing,
        signal.signs if settings.signs == "both" else settings.signs,
        size,
        settings.burst_spacing or (widest / 2, widest),
        settings.arrivals == "poisson",
    )
    if purpose == "test":
        return test
    known = scenario.calibration
    most = test.amplitude[1] * CALIBRATION_MARGIN
    amplitude = (min(test.amplitude[0] / CALIBRATION_MARGIN, most / 2), most)
    # Known events at one fixed spacing could not tell a kernel's tail from the next event's start.
    spacing = (test.spacing[0], max(test.spacing[1], test.spacing[0] + reach / 2))
    # A tail fires no spikes of its own, so it is seen only under those of the next event.
    in_tails = (
        (TAIL_FROM * reach, spacing[0]) if not known.spacing and TAIL_FROM * reach < spacing[0] else None
    )
    # A user's circuit may be deaf to the other sign.
    signs = test.signs if scenario.circuit.encoder and "signs" not in known.model_fields_set else known.signs
    return Pattern(
        known.count, known.amplitude or amplitude, known.spacing or spacing, signs, in_tails=in_tails
    )


def to_waveform(scenario: Scenario, stimulus: Stimulus) -> Waveform:
    """What a generator plays, without noise."""
    if stimulus.events is None:
        assert stimulus.recording is not None
        whole, bandwidth = stimulus.recording, scenario.signal.bandwidth
        if bandwidth:
            return waveforms.for_generator(whole, bandwidth, stimulus.duration)
        kept = slice(int(np.searchsorted(whole.time, stimulus.duration)) + 1)
        return Waveform(whole.time[kept], whole.value[kept])
    if len(stimulus.events) > MOST_RENDERED_EVENTS:
        raise InputError(
            f"{scenario.name}: a waveform holds at most {MOST_RENDERED_EVENTS:,} events, not "
            f"{len(stimulus.events):,}; only the model engine plays more"
        )
    signal = scenario.playing(stimulus.purpose).signal
    waveform = render(stimulus.events, signal, duration=stimulus.duration, edge=edge_time(scenario))
    if waveform.time[0] < 0:
        raise InputError(
            f"{scenario.name}: playing starts at time 0, but the first event begins at "
            f"{waveform.time[0]:g} s; shift the events"
        )
    return waveform


def loudest(scenario: Scenario) -> Waveform:
    """A signal as large as any that the scenario plays, whatever the seed, to set a circuit's gains by."""
    stimuli = []
    for purpose in get_args(Purpose):
        settings = getattr(scenario, "stimulus" if purpose == "test" else purpose)
        if scenario.signal.bandwidth or settings.events or getattr(settings, "recording", None):
            stimuli.append(draw_stimulus(scenario, purpose, seed=0))
            continue
        playing = scenario.playing(purpose)
        for extreme in _extremes(playing, pattern(playing, purpose)):
            events = _draw(playing, extreme, np.random.default_rng(0))
            stimuli.append(draw_stimulus(scenario, purpose, seed=0, events=events))
    times, values, start = [], [], 0.0
    for piece in (piece for stimulus in stimuli for piece in _loudest_pieces(scenario, stimulus)):
        times.append(start + piece.time)
        values.append(piece.value)
        # Steps leave a level behind, which falls back gently before the next piece.
        start += piece.time[-1] + event_reach(scenario) * (GENTLE_REACHES if piece.value[-1] else 1)
    return Waveform(np.concatenate(times), np.concatenate(values))


def _loudest_pieces(scenario: Scenario, stimulus: Stimulus) -> Iterator[Waveform]:
    """All of it; or of a long recording of events, the pieces round its highest point and its steepest."""
    whole, scale = to_waveform(scenario, stimulus), scenario.machine.time_scale
    if not is_long(scenario, stimulus):
        yield whole
        return
    lag, half = math.ceil(scale / whole.time[1]), 2 * GENTLE_REACHES * event_reach(scenario)
    for values in (whole.value, whole.value[lag:] - whole.value[:-lag]):
        from_middle = np.abs(whole.time - whole.time[np.abs(values).argmax()]) / half
        piece, fade = whole[from_middle < 1], np.minimum(2 - 2 * from_middle[from_middle < 1], 1)
        yield Waveform(piece.time - piece.time[0], piece.value * fade)


def is_long(scenario: Scenario, stimulus: Stimulus) -> bool:
    """Whether it is a recording of events that is too long to follow each op-amp through."""
    recorded = stimulus.played and not scenario.signal.bandwidth
    return bool(recorded and stimulus.duration > LONG_IN_T * scenario.machine.time_scale)


def busiest(scenario: Scenario) -> tuple[Stimulus, Span]:
    """A test that fires as fast as any may, and a span of it that could be repeated without end."""
    settings = scenario.stimulus
    if scenario.signal.bandwidth or settings.events or settings.recording:
        whole = draw_stimulus(scenario, seed=0)
        start, end = whole.played.span if whole.played else (0.0, whole.duration)
        end = min(end, start + BUSIEST_REACHES * event_reach(scenario))
        return until(whole, end), (start, end)
    drawn = pattern(scenario)
    extreme = next(_extremes(scenario, replace(drawn, poisson=False)))
    events = _draw(scenario, replace(extreme, count=LOUDEST_BURSTS), np.random.default_rng(0))
    starts = events.time[:: drawn.burst_size]
    return draw_stimulus(scenario, seed=0, events=events), (float(starts[1]), float(starts[-1]))


def edge_time(scenario: Scenario) -> float:
    return scenario.stimulus.edge or scenario.machine.time_scale / EDGES_PER_T


def event_reach(scenario: Scenario) -> float:
    """How long one event's response lasts."""

    def length(kernel: Kernel) -> float:
        if isinstance(kernel, Unfiltered):
            return kernel.time_scale
        if isinstance(kernel, Rational):
            return (SETTLING - 1) * kernel.time_scale + sum(1 / rate for rate in kernel.decay_rates)
        return float(getattr(kernel, "support", 2 * kernel.time_scale))

    return max(length(channel.kernel) for channel in scenario.machine.channels) + _pulse_length(scenario)


def _extremes(scenario: Scenario, drawn: Pattern) -> Iterator[Pattern]:
    """The largest events as close as they come; and for a filter that rings, at many spacings too."""
    most = drawn.amplitude[1] * (PILED_EVENTS if drawn.poisson else 1)
    largest = replace(
        drawn, amplitude=(most, most), burst_spacing=(drawn.burst_spacing[0],) * 2, poisson=False
    )
    count = max(LOUDEST_BURSTS, min(math.ceil(2 * event_reach(scenario) / drawn.spacing[0]), drawn.count))
    closest = replace(largest, count=count, spacing=(drawn.spacing[0],) * 2)
    if scenario.signal.kind != "steps":
        yield replace(closest, signs="positive")
    elif drawn.signs in ("positive", "negative"):
        yield replace(closest, count=drawn.count)
    else:
        yield replace(closest, signs="both")
    if any(getattr(channel.kernel, "frequencies", ()) for channel in scenario.machine.channels):
        yield replace(largest, count=min(RINGING_BURSTS, drawn.count))


def _pulse_length(scenario: Scenario) -> float:
    pulse = scenario.signal.pulse
    return 0.0 if pulse is None else pulse.width * (3 if pulse.shape == "gaussian" else 1)


def _duration(scenario: Scenario, events: Events) -> float:
    return float(events.time.max(initial=0.0)) + SPACING_IN_REACHES[1] * event_reach(scenario)


def listed_events(scenario: Scenario, purpose: Purpose) -> Events | None:
    file = (scenario.stimulus if purpose == "test" else scenario.calibration).events
    return read_events(file) if file else None


def _natural_amplitudes(scenario: Scenario, burst_size: int) -> Span:
    """Those of the table or the recording; else the paper's, scaled if they don't suit the trigger."""
    if scenario.stimulus.recording:
        peak = float(
            np.abs(waveforms.recording_of_events(scenario, event_reach(scenario)).waveform.value).max()
        )
        return LEAST_OF_RECORDING * peak, peak
    listed = listed_events(scenario, "test")
    if listed is not None and listed.amplitude.any():
        sizes = np.abs(listed.amplitude[listed.amplitude != 0])
        return float(sizes.min()), float(sizes.max())
    least, most = PAPER_AMPLITUDES
    with blaming(scenario.name):
        shapes = [response(channel.kernel, scenario.signal) for channel in scenario.machine.channels]
    scale = scenario.machine.channels[0].trigger.fitting_gain(shapes, PAPER_AMPLITUDES, burst_size)
    return least * scale, most * scale


def _draw(scenario: Scenario, drawn: Pattern, random: np.random.Generator, *, graded: bool = False) -> Events:
    """`graded` sizes cover their range evenly, ends included, in random order."""
    shape = (drawn.count, drawn.burst_size)
    gaps = random.uniform(*drawn.burst_spacing, shape)
    gaps[:, 0] = random.uniform(*drawn.spacing, drawn.count)
    if drawn.poisson:
        gaps[:, 0] = random.exponential(sum(drawn.spacing) / 2, drawn.count)
    if drawn.in_tails:
        followers = gaps[1::IN_TAIL_EVERY, 0]
        followers[:] = random.permutation(np.linspace(*drawn.in_tails, len(followers), endpoint=False))
    gaps[0, 0] = _pulse_length(scenario) + event_reach(scenario) * random.uniform(1, 1.5)
    sizes = random.uniform(*drawn.amplitude, shape)
    if graded:
        sizes = random.permutation(np.linspace(*drawn.amplitude, sizes.size)).reshape(shape)
    return Events(np.cumsum(gaps), (sizes * _signs(scenario, drawn, sizes, random)).ravel())


def _signs(scenario: Scenario, drawn: Pattern, sizes: Floats, random: np.random.Generator) -> Floats:
    if drawn.signs in ("positive", "negative"):
        return np.array(1.0 if drawn.signs == "positive" else -1.0)
    groups = sizes.reshape(-1, 1) if drawn.signs == "mixed" else sizes
    signs = random.permutation(np.resize(random.permutation([1.0, -1.0]), len(groups)))
    if scenario.signal.kind == "steps":
        # Turn back wherever the level would leave the range of one largest burst.
        level, limit = 0.0, drawn.amplitude[1] * drawn.burst_size
        for index, size in enumerate(groups.sum(axis=1)):
            if abs(level + signs[index] * size) > limit:
                signs[index] *= -1
            level += signs[index] * size
    return signs.reshape(len(sizes), -1)
