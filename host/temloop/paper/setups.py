"""The paper's machines and random inputs. Its unit of time is T = 1 s."""

import math

import numpy as np

from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine
from temloop.model.records import Events, Floats
from temloop.model.triggers import Trigger

HIGHEST_FREQUENCY = math.pi / 3
AMPLITUDES = (1.0, 2.0)
STEP_KERNEL = ESpline(4.0, frequencies=(math.pi / 3, math.pi / 6), derivative=True)
# A recovery is perfect if no time is off by more than this in T, and no amplitude by this fraction.
PERFECT = 1e-6


def even_kernels(
    channels: int = 1, order: int = 2, *, highest: float = HIGHEST_FREQUENCY, derivative: bool = False
) -> list[ESpline]:
    """E-splines whose frequencies, over all channels, run from `highest` to −`highest` in even steps."""
    frequencies = np.linspace(highest, -highest, channels * order)[: channels * order // 2]
    return [
        ESpline(float(order), frequencies=tuple(own), derivative=derivative)
        for own in frequencies.reshape(channels, -1)
    ]


def machine_of(kernels: list[ESpline], trigger: Trigger) -> Machine:
    return Machine(tuple(Channel(kernel, trigger) for kernel in kernels))


def draw_bursts(
    random: np.random.Generator,
    count: int,
    spacing: tuple[float, float],
    *,
    size: int = 1,
    span: float = 0.0,
) -> Events:
    """Bursts of either sign, with amplitudes of 1 to 2 at even steps across `span`."""
    starts = np.cumsum(random.uniform(*spacing, count) + span)
    sizes = random.uniform(*AMPLITUDES, (count, size)) * random.choice([-1.0, 1.0], (count, 1))
    return Events(np.add.outer(starts, np.linspace(0, span, size)).ravel(), sizes.ravel())


def worst_error(decoded: Events, truth: Events) -> float:
    """Of any time in seconds, or any amplitude as a fraction; inf if the counts differ."""
    if len(decoded) != len(truth):
        return math.inf
    errors = np.abs([decoded.time - truth.time, decoded.amplitude / truth.amplitude - 1])
    return float(np.nan_to_num(errors, nan=math.inf, posinf=math.inf).max())


def burst_errors(decoded: Events, truth: Events, size: int) -> Floats:
    """The `worst_error` of each burst of `size` events, against all decoded events nearest to it."""
    times, amplitudes = truth.time.reshape(-1, size), truth.amplitude.reshape(-1, size)
    order = np.argsort(decoded.time, kind="stable")
    shares = np.split(order, np.searchsorted(decoded.time[order], (times[:-1, -1] + times[1:, 0]) / 2))
    return np.array(
        [
            worst_error(Events(decoded.time[own], decoded.amplitude[own]), Events(*burst))
            for own, *burst in zip(shares, times, amplitudes, strict=True)
        ]
    )
