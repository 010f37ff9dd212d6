"""Recordings with known events, made without temloop. Times are in samples."""

from typing import NamedTuple

import numpy as np

LAGS = np.arange(-200, 400, 0.01)


class Recording(NamedTuple):
    value: np.ndarray
    peaks: np.ndarray
    sizes: np.ndarray


def bell(width):
    return lambda lag: np.exp(-0.5 * (lag / width) ** 2)


def tailed(rise, fall):
    return lambda lag: np.exp(-lag.clip(0) / fall) - np.exp(-lag.clip(0) / rise)


def echo(lag):
    return bell(16)(lag) * np.cos(2 * np.pi * lag / 14)


def notched(lag):
    return bell(12)(lag) + 0.3 * bell(14)(lag - 36)


def pink(random, count):
    frequencies = np.fft.rfftfreq(count).clip(1 / count)
    noise = np.fft.irfft(np.fft.rfft(random.normal(size=count)) / np.sqrt(frequencies), count)
    return noise / noise.std()


# Each kind's shapes; its mean spacing; whether events come at random; its white noise, pink noise and hum.
KINDS = {
    "detector pulses": ([tailed(2, 12)], 330, True, (0.015, 0, 0)),
    "pile-up": ([tailed(3, 60)], 200, True, (0.01, 0.02, 0)),
    "two shapes": ([bell(4), bell(11)], 280, False, (0.02, 0.05, 0)),
    "echoes": ([echo], 480, False, (0.02, 0, 0)),
    "pressure waves": ([notched], 130, False, (0.005, 0.03, 0)),
    "pulses under hum": ([bell(5)], 400, False, (0.02, 0.1, 0.15)),
    "noisy pulses": ([bell(10)], 400, False, (0.1, 0, 0)),
}


def recording(kind, events=24, seed=0):
    (shapes, spacing, at_random, (white, slow, hum)), random = KINDS[kind], np.random.default_rng(seed)
    time = np.arange((events + 2) * spacing)
    starts = spacing * (np.arange(events) + 1 + random.uniform(-0.1, 0.1, events))
    starts = np.sort(random.uniform(spacing, events * spacing, events)) if at_random else starts
    value = white * random.normal(size=len(time)) + slow * pink(random, len(time))
    value += hum * np.sin(2 * np.pi * time / 21.3)
    peaks, sizes = [], random.uniform(0.7, 1.3, events)
    for index, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        shape = shapes[index % len(shapes)]
        peaks.append(start + LAGS[shape(LAGS).argmax()])
        value += size * shape(time - start) / shape(LAGS).max()
    return Recording(value, np.array(peaks), sizes)
