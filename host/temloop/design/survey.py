"""Learn a signal class from a recording: its shapes, its sizes, and how much they vary. Times are in samples.

Plain edges give a first shape. The decoder's own finder finds the events with that, and they give better.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from temloop.decoder.varied.finder import MINOR, Found
from temloop.decoder.varied.stream import FIRST_VARIATION, SMOOTHING_IN_T, found_in_samples
from temloop.design.edges import LOBES, Edges, above_baseline, find_edges
from temloop.design.shapes import AFTER, MOST_SHAPES, Placed, grouped, learned
from temloop.design.tones import without_tones
from temloop.model.errors import InputError
from temloop.model.records import Floats, Ints, Waveform
from temloop.model.signal import Pulse, Signal, SignalKind, Signs

# The filter's T in rise times. Diracs and steps are events only to a filter that is much slower than they.
T_IN_RISES = {"pulses": 1.0, "steps": 4.0, "diracs": 8.0}
# Events are sought in so many samples, and learned from so many events.
LEAST_SAMPLES, MOST_SAMPLES, MOST_LEARNED = 64, 2_000_000, 300
# Events are taken to vary by at least the first share and at most the second.
LEAST_VARIATION, MOST_VARIATION = 0.02, 0.15
# A pulse that differs by this share from its shape has another. So many, and this share of all, make one.
ANOTHER_SHAPE, LEAST_PULSES, LEAST_SHARE = 0.2, 4, 0.03
SAME_SHAPE = ANOTHER_SHAPE / 2
# The variation is that of the most varied shape which has this share of the events.
COMMON = 0.15
# The shapes are learned again so many times, and all but the last look for more.
ROUNDS = 3
# A shape is real if it fits this share of the events that are nearest to it.
REAL_SHARE = 0.6
# Edges may come in pairs if each sign has this share of them.
PAIRED = 1 / 3
# An event under this share of the usual one would fire too few spikes.
FAINTEST = 0.1
# Events that come sooner than this share of their dead time are taken as parts of one.
DEAD_SHARE = 0.45
# Two standard errors of a dead time that n gaps give, in mean waits over √n. They are taken off it.
DEAD_DOUBT = 0.8


@dataclass(frozen=True, eq=False)
class Survey:
    """Of the first `length` samples."""

    signal: Signal
    rise: float
    length: int
    events: Placed


def survey(value: Floats, kind: SignalKind) -> Survey:
    if len(value) < LEAST_SAMPLES:
        raise InputError(f"has {len(value)} samples, too few to learn from: {LEAST_SAMPLES} is the least")
    recorded, value = value, without_tones(value[:MOST_SAMPLES])
    edges = find_edges(value, steps=kind == "steps")
    if len(edges.places) > MOST_LEARNED:
        value = value[: int(edges.places[MOST_LEARNED - 1 : MOST_LEARNED + 1].mean())]
    edges = replace(edges, places=edges.places[:MOST_LEARNED])
    # A slow filter smooths by itself, and one much slower than it must be would join close events.
    rise = edges.rise if kind == "pulses" else max(edges.own_rise, edges.rise / 2)
    samples = Waveform(np.arange(len(value), dtype=float), recorded[: len(value)])
    signal, smoothing = _first_guess(value, edges, kind), SMOOTHING_IN_T * T_IN_RISES[kind] * rise
    # With no shape to learn, a second look still finds events that are small beside the first guess.
    for left in range(ROUNDS if signal.pulse else 1, -1, -1):
        found = found_in_samples(samples, _open_minded(signal), smoothing)
        events = _placed(found)
        signal = _described(signal, events, found, rise)
        if left and signal.pulse:
            regrouped = _with_odd_ones_grouped(value, events, found.misfits, rise) if left > 1 else events
            signal = _with_shapes(signal, learned(value, regrouped, rise), smoothing)
    if signal.pulse:
        _refuse_ends_of_pulses(value, events, rise)
        real = [found.shapes[events.shapes == number][0] for number in range(events.shapes.max() + 1)]
        pulse, *others = (signal.pulses[each] for each in real)
        signal = replace(signal, pulse=pulse, other_pulses=tuple(others))
    return Survey(signal, rise, len(value), events)


def _refuse_ends_of_pulses(value: Floats, events: Placed, rise: float) -> None:
    """Where flat pulses differ much in length, each edge can pass for a pulse with a long tail."""
    peaks = np.interp(events.places, np.arange(len(value)), above_baseline(value, rise)) / events.sizes
    for own in (events.sizes > 0, events.sizes < 0):
        if PAIRED < own.mean() < 1 - PAIRED and np.median(peaks[own]) < MINOR:
            raise InputError("has pulses whose lengths differ too much for one shape. Try --kind steps")


def _open_minded(signal: Signal) -> Signal:
    """Shapes that are yet to be learned may have another sign, and vary more."""
    return replace(signal, signs="both", variation=FIRST_VARIATION, background=0.0)


def _with_odd_ones_grouped(value: Floats, events: Placed, misfits: Floats, rise: float) -> Placed:
    """One beside a stronger may be a part of it, and teaches no shape."""
    odd = (events.shapes < 0) | (misfits > max(ANOTHER_SHAPE, np.quantile(misfits[events.shapes == 0], 0.25)))
    room = min(LOBES * rise, np.median(np.diff(events.places, append=np.inf)) / 2)
    near, strengths = np.abs(events.places[:, None] - events.places) < room, np.abs(events.sizes)
    alone = odd & ~(near & (strengths[:, None] < strengths)).any(axis=1)
    places, sizes, shapes = events.places.copy(), events.sizes.copy(), np.where(odd, -1, events.shapes)
    if alone.any():
        least = max(LEAST_PULSES, LEAST_SHARE * len(odd))
        places[alone], sizes[alone], groups = grouped(
            value, places[alone].round().astype(int), rise, least=least, most_noise=0.1
        )
        shapes[alone] = np.where(groups < 0, -1, groups + shapes.max() + 1)
    return Placed(places, sizes, _by_count(shapes))


def _by_count(shapes: Ints) -> Ints:
    """Numbered again from the commonest, without those that hardly any event has."""
    counts = np.bincount(shapes[shapes >= 0])
    numbers = np.argsort(np.argsort(-counts, kind="stable"))
    numbers[((counts < LEAST_PULSES) & (numbers > 0)) | (numbers >= MOST_SHAPES)] = -1
    return np.append(numbers, -1)[shapes]


def _with_shapes(signal: Signal, shapes: list[Pulse], smoothing: float) -> Signal:
    """Without those that are one of the commoner ones, or two: pile-up at one lag can seem a shape."""
    signal = replace(signal, pulse=shapes[0], other_pulses=())
    for shape in shapes[1:]:
        time = np.arange(-2 * shape.width, 2 * shape.width, smoothing / 3)
        alone = Waveform(time, signal.usual_amplitude * shape.outline()(time))
        parts = found_in_samples(alone, _open_minded(signal), smoothing)
        if (
            len(parts.events) not in (1, 2)
            or parts.events["doubts"].any()
            or parts.misfits.max() > SAME_SHAPE
        ):
            signal = replace(signal, other_pulses=(*signal.other_pulses, shape))
    return signal


def _first_guess(value: Floats, edges: Edges, kind: SignalKind) -> Signal:
    reach, smooth = math.ceil(2 * edges.rise), ndimage.gaussian_filter1d(value, edges.rise / 3)
    near = smooth[np.clip(edges.places[:, None] + np.arange(-reach, reach + 1), 0, len(value) - 1)]
    usual, pulse = float(np.median(np.ptp(near, axis=1))), None
    seeds = grouped(value, edges.places, edges.rise, least=1, most_noise=0.5)
    if kind != "steps":
        pulse = learned(value, seeds, edges.rise)[0]
        usual *= abs(pulse.outline().integral()[1]) if kind == "diracs" else 1.0
    return Signal(
        kind,
        pulse=pulse if kind == "pulses" else None,
        variation=FIRST_VARIATION,
        usual_amplitude=usual,
        least_amplitude=FAINTEST * usual,
        least_spacing=_least_spacing(seeds, edges.rise),
    )


def _placed(found: Found) -> Placed:
    events, shapes = found.events, found.shapes
    if not len(events):
        raise InputError("has edges, but no events of a shape that comes again. Try --kind bandlimited")
    sound = (events["doubts"] == 0) | (found.misfits <= np.median(found.misfits))
    close = np.bincount(shapes, sound & (found.misfits < ANOTHER_SHAPE)) > REAL_SHARE * np.bincount(shapes)
    sound &= close[shapes] | (shapes == np.bincount(shapes[sound]).argmax())
    return Placed(events["time"], events["amplitude"], _by_count(np.where(sound, shapes, -1)))


def _described(signal: Signal, events: Placed, found: Found, rise: float) -> Signal:
    sizes = events.sizes[events.shapes >= 0]
    usual = float(np.median(np.abs(events.sizes[events.shapes == 0])))
    members = [events.shapes == number for number in range(events.shapes.max() + 1)]
    variation = max(
        np.quantile(found.misfits[each], 0.6) for each in members if each.sum() >= COMMON * len(sizes)
    )
    major = np.abs(events.sizes) > MINOR * usual
    typical = np.where(
        (found.misfits < ANOTHER_SHAPE) & (found.shapes == found.shapes[events.shapes == 0][0]), 0, -1
    )
    signs: Signs = "both" if np.ptp(np.sign(sizes)) else "positive" if sizes[0] > 0 else "negative"
    return replace(
        signal,
        signs=signs,
        variation=float(np.clip(variation, LEAST_VARIATION, MOST_VARIATION)),
        usual_amplitude=usual,
        background=float(np.median(found.noises[events.shapes == 0])),
        least_amplitude=FAINTEST * usual,
        least_spacing=_least_spacing(Placed(events.places[major], events.sizes[major], typical[major]), rise),
    )


def _least_spacing(events: Placed, rise: float) -> float:
    """A share of the events' dead time.

    Parts of pulses and artefacts hide that, so the usual shape gives a first. It may be every other event's.
    """
    places, strengths = events.places, np.abs(events.sizes)
    first = DEAD_SHARE / 2 * _dead_time(np.sort(places[events.shapes == 0]))
    rivals = (np.abs(places[:, None] - places) < first) & (strengths[:, None] < strengths)
    return min(max(first, DEAD_SHARE * _dead_time(np.sort(places[~rivals.any(axis=1)]))), AFTER * rise)


def _dead_time(places: Floats) -> float:
    """Gaps are taken as this and an exponential wait, whose quantile p is −ln(1 − p) of its mean.

    That of events which come at random is 0, and that of a steady beat is its period.
    """
    if len(places) < 2:
        return 0.0
    short, usual = np.quantile(np.diff(places), [0.1, 0.5])
    wait = (usual - short) / math.log(0.9 / 0.5)
    return max(float(short + wait * math.log(0.9) - DEAD_DOUBT * wait / math.sqrt(len(places))), 0.0)
