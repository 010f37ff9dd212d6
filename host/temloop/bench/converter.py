"""An ordinary converter in the trigger's place: even samples of the same filter's output and noise.

Its decoder is the machine's own, since a sample is one more kind of equation. Each doubt is settled in its
favour: it is flawless but for its bits, its range just fits the signal, and it needs no calibration.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from temloop.decoder import Decoded, decode
from temloop.decoder.arithmetic.activity import ACTIVITY
from temloop.decoder.samples import usual_rate
from temloop.model.machine import Channel, Machine, Validity
from temloop.model.noise import Noise
from temloop.model.output import filter_output
from temloop.model.records import Events, Floats, Ints, Spikes, Waveform
from temloop.model.signal import Signal
from temloop.model.triggers import Crossing
from temloop.model.triggers.base import Reader, Terms

# Its range has this much room beyond the signal's.
HEADROOM = 1.05
# The decoder looks for an event at this many deviations of a sample, or at this share of the range.
NOTICED, FAINTEST = 5.0, 0.005
LEAST_SAMPLES_A_CYCLE = 2.1


@dataclass(frozen=True)
class _Sampler(Crossing):
    """Its n-th "spike" is the sample at n / `frequency`."""

    samples: Floats = field(default_factory=lambda: np.empty(0), compare=False)

    def reader(self, noise: Noise, output_noise: float) -> Reader:
        return self

    def hear(self, time: Floats, polarity: Ints, jitter: Floats) -> None:
        return

    def is_ready(self, last: bool) -> bool:
        return True

    def terms(self, previous: Floats, time: Floats, polarity: Ints, last: Ints | int = 0) -> Terms:
        value = self.samples[np.round(time * self.frequency).astype(int)]
        return Terms(time, time, value, self.amplitude, exposure=1.0, end_slope=np.zeros(len(time)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Converter:
    """`machine` has the filters and the noise to expect, and `disturbed` what is added to each output."""

    machine: Machine
    signal: Signal
    played: Events | Waveform
    disturbed: list[Waveform]
    duration: float
    seed: int

    def sampled(self, rate: float) -> Floats:
        """A row for each channel, before rounding."""
        time = np.arange(math.floor(self.duration * rate) + 1) / rate
        rows = [
            filter_output(self.machine, self.signal, self.played, time, channel=index).value
            + np.interp(time, added.time, added.value)
            for index, added in enumerate(self.disturbed)
        ]
        return np.array(rows)

    def decoded(self, samples: Floats, rate: float, bits: int) -> Decoded:
        """Dither makes the rounding's errors independent, as the decoder takes them to be."""
        machine, random = self.machine, np.random.default_rng(self.seed)
        span = HEADROOM * float(np.ptp(samples, axis=1).max())
        step = span / 2**bits
        dither = random.uniform(-0.5, 0.5, samples.shape)
        rounded = step * (np.round(samples / step + dither) - dither)
        # The decoder takes white noise at the output as an integrator's, so here it is each sample's own.
        own = math.hypot(step / math.sqrt(12), machine.noise.output * math.sqrt(rate))
        level = max(NOTICED * own, FAINTEST * span) / ACTIVITY
        believed = Machine(
            tuple(
                Channel(channel.kernel, _Sampler(level, rate, samples=row))
                for channel, row in zip(machine.channels, rounded, strict=True)
            ),
            noise=replace(Noise(input=machine.noise.input), comparator=own),
            validity=Validity(hummed=machine.validity.hummed, gain_std=machine.validity.gain_std),
            input_level=machine.input_level,
        )
        count, channels = samples.shape[1], len(samples)
        spikes = Spikes(np.repeat(np.arange(count) / rate, channels), np.tile(np.arange(channels), count))
        signal, spikes = self.signal, replace(spikes, until=self.duration)
        if not signal.bandwidth:
            return decode(spikes, believed, signal)
        # Samples that are too slow for the band are taken as those of its lower part, where most signals are.
        narrower = replace(signal, bandwidth=min(signal.bandwidth, rate / LEAST_SAMPLES_A_CYCLE))
        return decode(spikes, believed, narrower, rate=usual_rate(signal.bandwidth))
