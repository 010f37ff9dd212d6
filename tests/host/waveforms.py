"""A sum of tones, and each trigger's spikes for it from its definition, with no help from temloop."""

import numpy as np
from scipy.optimize import brentq

from temloop import Channel, IntegrateAndFire, LevelCrossing, Machine, SigmaDelta, Signal, Spikes, Unfiltered

BANDWIDTH, BIAS, DURATION = 1000.0, 2.0, 0.15
SIGNAL = Signal("bandlimited", bandwidth=BANDWIDTH)
TURNS = 2 * np.pi * np.array([130.0, 410, 770, 930])
SIZES = np.array([0.3, 0.25, 0.25, 0.2])


def tones(time):
    return np.sin(np.multiply.outer(time, TURNS)) @ SIZES


def area(time):
    return (1 - np.cos(time * TURNS)) @ (SIZES / TURNS)


def integrating(areas, signs):
    """Spike n comes when ∫(signs[n]·x + bias) since the last one reaches areas[n]."""
    times = [0.0]
    while times[-1] < DURATION:
        last, step = times[-1], len(times) - 1
        wanted, sign = areas[min(step, 1)], signs[step % 2]

        def lacking(time, last=last, wanted=wanted, sign=sign):
            return sign * (area(time) - area(last)) + BIAS * (time - last) - wanted

        times.append(brentq(lacking, last, last + wanted, xtol=1e-18))
    return np.array(times[1:]), np.resize(signs, len(times) - 1)


def level_crossings(step):
    grid, level, fired = np.arange(0, DURATION, 2e-6), 0, []
    for time, value in zip(grid.tolist(), (tones(grid) / step).tolist(), strict=True):
        if abs(value - level) >= 1:
            sign = 1 if value > level else -1
            level += sign
            fired.append(
                (brentq(lambda t, to=level * step: tones(t) - to, time - 2e-6, time, xtol=1e-18), sign)
            )
    return np.array(fired).T


TRIGGERS = {
    "biased": (IntegrateAndFire(3e-4, bias=BIAS), lambda: integrating((3e-4, 3e-4), (1, 1))),
    "sigma-delta": (SigmaDelta(1.5e-4, BIAS), lambda: integrating((1.5e-4, 3e-4), (1, -1))),
    "level-crossing": (LevelCrossing(0.04), lambda: level_crossings(0.04)),
}


def case(name):
    trigger, fired = TRIGGERS[name]
    time, polarity = fired()
    return Machine([Channel(Unfiltered(1 / BANDWIDTH), trigger)]), Spikes(time, np.zeros(len(time)), polarity)
