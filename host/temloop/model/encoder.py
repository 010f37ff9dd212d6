"""The model engine: events or a waveform in, spikes out."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from temloop.model.checks import require_types
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import NOISE_VALUES_PER_T, Channel, Machine, noise_kernels
from temloop.model.noise import Noise
from temloop.model.piecewise import straight_lines
from temloop.model.records import Events, Floats, Spikes, Waveform
from temloop.model.seen import Seen, pack, seen, seen_of
from temloop.model.signal import DIRACS, Pulse, Signal, response
from temloop.model.spectra import MOST_RESAMPLED, Spectrum, evenly_sampled, frequency_response
from temloop.model.triggers import Trigger
from temloop.model.triggers.base import Errors
from temloop.model.triggers.roots import Sources

MOST_SPIKES = 30_000_000
MOST_NOISE_VALUES = 30_000_000
# Peaks are read from a grid, so the curvature bound takes a margin.
CURVATURE_MARGIN = 1.2
# The bound falls with the tail, in so many steps. Otherwise a tail that ends just at a level is crept along.
CURVATURE_LAGS = 64
# A bandlimited waveform is played as B-splines of this degree, at this many times its bandwidth. Their
# images are then (1/7)¹⁰ of it, or −169 dB.
SPLINE_DEGREE, OVERSAMPLING = 9, 8.0
# Uneven samples are played on a grid this fine, which blurs them by a thousandth of T.
UNEVEN_STEPS_PER_T = 500

# What one trigger sees of each of some events, and how far that goes up and down in all.
_Stream = tuple[Seen, Events, float]


def encode(
    machine: Machine,
    signal: Signal,
    events: Events | Waveform,
    *,
    duration: float | None = None,
    seed: int = 0,
) -> Spikes:
    """The spikes that `machine` fires for these events or this waveform, from rest, with noise from `seed`.

    The run starts at time 0, or with the first event if that is earlier. It lasts until `duration`, by
    default until the last response ends. A waveform's samples are joined by straight lines; or for a
    bandlimited signal by the sinc function, without what lies above the bandwidth. Lines between uneven
    samples are blurred by T/1000, or by more in a waveform of over 4000 T.
    Fails past 30 million spikes on a channel.
    """
    check_playable(machine, signal, events)
    return encode_disturbed(machine, signal, events, (), duration=duration, seed=seed)


def check_playable(machine: Machine, signal: Signal, played: Events | Waveform) -> None:
    require_types(machine=(machine, Machine), signal=(signal, Signal), input=(played, Events | Waveform))


def encode_disturbed(
    machine: Machine,
    signal: Signal,
    played: Events | Waveform,
    added: Sequence[Waveform],
    *,
    duration: float | None,
    seed: int,
) -> Spikes:
    """The same, with a waveform at even steps added to each channel's filter output, or with none."""
    if signal.bandwidth and isinstance(played, Waveform):
        streams, start, end = _of_waveform(
            machine, signal.bandwidth, Waveform(played.time, played.value - machine.input_level)
        )
    else:
        signal, events = as_triangles(played, machine) if isinstance(played, Waveform) else (signal, played)
        streams, start, end = _of_events(machine, signal, events)
    duration = end if duration is None else duration
    noise_seed, *channel_seeds = np.random.SeedSequence(seed).spawn(1 + len(machine.channels))
    noise = input_noise(machine, start, duration, np.random.default_rng(noise_seed))
    fired = []
    for index, (channel, (entry, own, travel)) in enumerate(zip(machine.channels, streams, strict=True)):
        parts = [(entry, own)]
        if machine.noise.input:
            parts.append((seen(Channel(noise_kernels(machine)[index], channel.trigger), DIRACS), noise))
        if added:
            parts.append(_triangles(channel.trigger, added[index]))
        expected = channel.trigger.expected_spikes(travel, duration - start)
        span = np.array([start, duration], float)
        fired.append(_fire(channel, machine.noise, _sources(parts), span, expected, channel_seeds[index]))
    time, polarity = np.concatenate(fired).T
    channels = np.repeat(np.arange(len(fired)), [len(each) for each in fired])
    order = np.argsort(time, kind="stable")
    clock = 1 + machine.clock_error
    return Spikes(
        time[order] * clock, channels[order], polarity[order].astype(np.int64), until=duration * clock
    )


def as_triangles(waveform: Waveform, machine: Machine) -> tuple[Signal, Events]:
    """Even samples joined by straight lines are a sum of triangles, one on each."""
    (time, value), fine = evenly_sampled(waveform), machine.time_scale / UNEVEN_STEPS_PER_T
    if len(time) != len(waveform) or np.abs(time - waveform.time).max() > fine:
        count = min(math.ceil((time[-1] - time[0]) / fine) + 1, max(len(waveform), MOST_RESAMPLED))
        time = np.linspace(time[0], time[-1], count)
        value = _shared_out(waveform, time)
    triangle = Pulse("sampled", 2 * float(time[-1] - time[0]) / (len(time) - 1), samples=(0.0, 1.0, 0.0))
    return Signal("pulses", pulse=triangle), Events(time[value != 0], value[value != 0])


def _shared_out(waveform: Waveform, time: Floats) -> Floats:
    """Samples at these even times that keep the area and the centre of each piece of the waveform."""
    corners, step = np.union1d(waveform.time, time), (time[-1] - time[0]) / (len(time) - 1)
    level = np.interp(corners, waveform.time, waveform.value)
    cell = np.searchsorted(time, corners[:-1], "right") - 1
    start, width = (corners[:-1] - time[cell]) / step, np.diff(corners) / step
    area = width * (level[:-1] + level[1:]) / 2
    later = start * area + width**2 * (level[:-1] + 2 * level[1:]) / 6
    return np.asarray(
        np.bincount(np.append(cell, cell + 1), np.append(area - later, later), len(time)), float
    )


def _of_events(machine: Machine, signal: Signal, events: Events) -> tuple[list[_Stream], float, float]:
    if not (np.isfinite(events.time).all() and np.isfinite(events.amplitude).all()):
        raise InputError("event times and amplitudes must be finite")
    entries, total = [seen(channel, signal) for channel in machine.channels], np.abs(events.amplitude).sum()
    shapes = [response(channel.kernel, signal) for channel in machine.channels]
    streams = [
        (
            entry,
            events,
            float(total) * (shape if channel.trigger.integrates else shape.derivative()).magnitude,
        )
        for entry, shape, channel in zip(entries, shapes, machine.channels, strict=True)
    ]
    start = min(0.0, events.time.min(initial=math.inf) + min(shape.start for shape in shapes))
    return streams, start, events.time.max(initial=0.0) + max(shape.end for shape in shapes)


def _of_waveform(
    machine: Machine, bandwidth: float, waveform: Waveform
) -> tuple[list[_Stream], float, float]:
    """The filter acts on the spectrum, so that its tail costs nothing."""
    spectrum, start, streams = Spectrum(waveform, bandwidth), min(0.0, float(waveform.time[0])), []
    step = spectrum.period / (count := spectrum.count_at(OVERSAMPLING * bandwidth))
    spline = ESpline.b_spline((SPLINE_DEGREE + 1) * step, SPLINE_DEGREE)
    undone = step / frequency_response(spline, np.fft.rfftfreq(count, step))
    for channel in machine.channels:
        gains, trigger = frequency_response(channel.kernel, spectrum.frequencies), channel.trigger
        weights = spectrum.sampled(OVERSAMPLING * bandwidth, gains * undone[: len(gains)])
        if channel.bends_its_level:
            level = spectrum.sampled(OVERSAMPLING * bandwidth, gains).value
            added = np.fft.rfft(level**2 * np.polyval(channel.distortion[::-1], level))
            weights = Waveform(weights.time, weights.value + np.fft.irfft(added * undone, count))
        output = weights.value * step**SPLINE_DEGREE
        travel = step * np.abs(output).sum() if trigger.integrates else np.abs(np.diff(output)).sum()
        # A trigger that follows the level must see it rise from 0.
        if trigger.follows_level:
            loud = weights.time[np.abs(output) > trigger.level / 2]
            start = min(start, max(loud.min(initial=math.inf) - spline.support, spectrum.start))
        streams.append(
            (seen(Channel(spline, trigger), DIRACS), Events(weights.time, weights.value), float(travel))
        )
    return streams, start, float(waveform.time[-1])


def input_noise(machine: Machine, start: float, end: float, random: np.random.Generator) -> Events:
    """White input noise as Diracs, 64 in each T."""
    step = machine.time_scale / NOISE_VALUES_PER_T
    count = math.ceil((end - start) / step) if machine.noise.input else 0
    if count > MOST_NOISE_VALUES:
        raise InputError(f"input noise is limited to runs of {MOST_NOISE_VALUES // NOISE_VALUES_PER_T:,} T")
    return Events(
        start + step * np.arange(count), random.normal(0, machine.noise.input * math.sqrt(step), count)
    )


@lru_cache(maxsize=16)
def _tabulated(entries: tuple[Seen, ...]) -> tuple[Floats, Floats, Floats, float, float]:
    """The fields of `Sources` that don't depend on the events."""
    slopes = [entry.shape.derivative() for entry in entries]
    pairs = list(zip(entries, slopes, strict=True))
    first, last = min(entry.shape.start for entry in entries), max(entry.shape.end for entry in entries)
    lags = np.linspace(first, last, CURVATURE_LAGS)
    curvature = [
        CURVATURE_MARGIN * slope.derivative().peak_from(lags) + entry.leak**2 * abs(entry.tail)
        for entry, slope in pairs
    ]
    jumps = [
        np.union1d(entry.shape.jumps(entry.tail), slope.jumps(-entry.leak * entry.tail))
        for entry, slope in pairs
    ]
    most = max(map(len, jumps))
    corners = np.array([np.pad(each, (0, most - len(each)), constant_values=np.inf) for each in jumps])
    return pack(list(entries)), np.array(curvature), corners, first, last


def _triangles(trigger: Trigger, waveform: Waveform) -> tuple[Seen, Events]:
    step = float(waveform.time[1] - waveform.time[0])
    triangle = straight_lines(np.array([-step, 0, step]), np.array([0.0, 1, 0]))
    return seen_of(triangle, trigger), Events(waveform.time, waveform.value)


def _sources(streams: list[tuple[Seen, Events]]) -> Sources:
    entries, events = zip(*streams, strict=True)
    time, amplitude = (
        np.concatenate([getattr(each, name) for each in events]) for name in ("time", "amplitude")
    )
    order, entry = np.argsort(time, kind="stable"), np.repeat(np.arange(len(events)), list(map(len, events)))
    return Sources(time[order], amplitude[order], entry[order], *_tabulated(entries))


def _fire(
    channel: Channel,
    noise: Noise,
    sources: Sources,
    span: Floats,
    expected: float,
    seed: np.random.SeedSequence,
) -> Floats:
    """Rows of (time, polarity) for one channel."""
    room = 1.1 * expected + 256
    while room < 1.1 * MOST_SPIKES:
        fired = np.empty((int(room), 2))
        noisy = noise.comparator or noise.offset or noise.timing or noise.output
        # Row by row, so that a second try with more room draws the same noise.
        level, wander, jitter = np.random.default_rng(seed).standard_normal((len(fired) if noisy else 1, 3)).T
        output = np.random.default_rng(seed.generate_state(4)).standard_normal(len(level))
        errors = Errors(
            noise.comparator * level,
            noise.offset * wander,
            noise.output * output,
            (0.0, 0.0) if channel.bends_its_level else channel.distortion,
        )
        count = channel.trigger.fire(sources, span, errors, fired)
        if count < len(fired):
            return np.column_stack(
                [fired[:count, 0] + noise.timing * jitter[:count], np.sign(fired[:count, 1])]
            )
        room *= 4
    raise InputError(
        f"the machine would fire over {MOST_SPIKES:,} spikes: raise the threshold or shorten the run"
    )
