"""Known inputs, and a biased trigger that fires for them, with none of temloop's code."""

import numpy as np
from scipy.signal import bilinear, lfilter

from temloop import Events, Signal, Spikes, Waveform

STEP, TICK, BANDWIDTH = 4e-6, 62.5e-9, 500.0
TIME = STEP * np.arange(75_000)
SIGNAL = Signal("bandlimited", bandwidth=BANDWIDTH)
THRESHOLD, BIAS = 4e-4, 2.0


def low_pass(value, *time_constants):
    for each in time_constants:
        value = lfilter(*bilinear([1], [each, 1], 1 / STEP), value)
    return value


def noise(seed):
    """It starts and stops abruptly, and peaks at 1."""
    lines = np.random.default_rng(seed).normal(size=(2 * len(TIME), 2)) @ [1, 1j]
    value = np.fft.ifft(lines * (np.abs(np.fft.fftfreq(len(lines), STEP)) < 0.96 * BANDWIDTH)).real[
        : len(TIME)
    ]
    return value / np.abs(value).max()


def sampled(value):
    return Waveform(TIME[::50], value[::50])


def pulses(seed, sizes=(0.5, 1.1), gaps=(5e-3, 7e-3), signs=(1, -1)):
    random = np.random.default_rng(seed)
    time = STEP * np.round((3e-3 + np.cumsum(random.uniform(*gaps, 40))) / STEP)
    return Events(time, random.uniform(*sizes, 40) * random.choice(signs, 40))


def response(events, speed=1):
    value = np.zeros(len(TIME))
    value[np.round(events.time / STEP).astype(int)] = events.amplitude * 1e-3 / speed / STEP
    return low_pass(value, *np.array([5e-4, 3e-4, 1e-4]) / speed)


def biased(output, threshold=THRESHOLD, *, polarity=1, lost=0.0):
    """Spike n comes when the integral of the output and the bias reaches n thresholds."""
    charge = BIAS * TIME + STEP * (np.cumsum(output) - output / 2)
    time = np.interp(np.arange(threshold, charge[-1], threshold), charge, TIME)
    time = TICK * np.round(time[np.random.default_rng(0).random(len(time)) >= lost] / TICK)
    return Spikes(time, np.zeros(len(time), int), np.resize(polarity, len(time)), tick=TICK)


def stepped(output, step=0.03, residue=0.0):
    """A spike each time that the output has moved a step from the held level, which then falls short."""
    level, fired, steps = 0, [], (output / step).tolist()
    for index, value in enumerate(steps):
        if abs(value - level) >= 1:
            polarity = 1 if value > level else -1
            level += polarity
            fired.append((TIME[index] - STEP * (value - level) / (value - steps[index - 1]), polarity))
            level -= residue * polarity
    time, polarity = np.array(fired).T
    return Spikes(TICK * np.round(time / TICK), np.zeros(len(time), int), polarity, tick=TICK)
