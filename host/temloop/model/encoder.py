"""The model engine: events in, spikes out."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from temloop.model.errors import InputError
from temloop.model.kernels import Sampled
from temloop.model.machine import Channel, Machine
from temloop.model.noise import Noise
from temloop.model.records import Events, Floats, Spikes, Waveform
from temloop.model.seen import Seen, pack, seen, seen_by_channels
from temloop.model.signal import DIRACS, Signal, response
from temloop.model.triggers.base import Errors
from temloop.model.triggers.roots import Sources

NOISE_VALUES_PER_T = 64
MOST_SPIKES = 30_000_000
MOST_NOISE_VALUES = 30_000_000
# Peaks are read from a grid, so the curvature bound takes a margin.
CURVATURE_MARGIN = 1.2


def encode(
    machine: Machine, signal: Signal, events: Events, *, duration: float | None = None, seed: int = 0
) -> Spikes:
    """The spikes that `machine` fires for these events, from rest, with its noise drawn from `seed`.

    The run starts at time 0, or with the first event if that is earlier. It lasts until `duration`, by
    default until the last response ends. Fails past 30 million spikes on a channel.
    """
    return encode_disturbed(machine, signal, events, (), duration=duration, seed=seed)


def encode_disturbed(
    machine: Machine,
    signal: Signal,
    events: Events,
    added: Sequence[Waveform],
    *,
    duration: float | None,
    seed: int,
) -> Spikes:
    """The same, with a waveform at even steps added to each channel's filter output, or with none."""
    if not (np.isfinite(events.time).all() and np.isfinite(events.amplitude).all()):
        raise InputError("event times and amplitudes must be finite")
    entries = seen_by_channels(machine, signal)
    start = min(0.0, events.time.min(initial=math.inf) + min(entry.shape.start for entry in entries))
    if duration is None:
        duration = events.time.max(initial=0.0) + max(entry.shape.end for entry in entries)
    noise_seed, *channel_seeds = np.random.SeedSequence(seed).spawn(1 + len(machine.channels))
    noise = input_noise(machine, start, duration, np.random.default_rng(noise_seed))
    fired = []
    for index, channel in enumerate(machine.channels):
        streams = list(zip(entries[index :: len(machine.channels)], (events, noise), strict=False))
        sources = _sources([*streams, *([_triangles(channel, added[index])] if added else [])])
        area = response(channel.kernel, signal).magnitude * float(np.abs(events.amplitude).sum())
        expected = channel.trigger.expected_spikes(area, duration - start)
        span = np.array([start, duration], float)
        fired.append(_fire(channel, machine.noise, sources, span, expected, channel_seeds[index]))
    time, polarity = np.concatenate(fired).T
    channels = np.repeat(np.arange(len(fired)), [len(each) for each in fired])
    order = np.argsort(time, kind="stable")
    clock = 1 + machine.clock_error
    return Spikes(
        time[order] * clock, channels[order], polarity[order].astype(np.int64), until=duration * clock
    )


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
    curvature = [
        CURVATURE_MARGIN * slope.derivative().peak + entry.leak**2 * abs(entry.tail) for entry, slope in pairs
    ]
    jumps = [np.union1d(entry.shape.jumps(), slope.jumps()) for entry, slope in pairs]
    most = max(map(len, jumps))
    corners = np.array([np.pad(each, (0, most - len(each)), constant_values=np.inf) for each in jumps])
    first, last = min(entry.shape.start for entry in entries), max(entry.shape.end for entry in entries)
    return pack(list(entries)), np.array(curvature), corners, first, last


def _triangles(channel: Channel, waveform: Waveform) -> tuple[Seen, Events]:
    """Samples joined by straight lines are a sum of triangles, one on each."""
    step = float(waveform.time[1] - waveform.time[0])
    triangle = Channel(Sampled(2 * step, (0.0, 1.0, 0.0)), channel.trigger)
    return seen(triangle, DIRACS), Events(waveform.time - step, waveform.value)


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
            noise.comparator * level, noise.offset * wander, noise.output * output, channel.distortion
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
