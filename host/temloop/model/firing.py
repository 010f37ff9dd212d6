"""Find one channel's spikes as roots, with no time grid.

A bound on the curvature gives the longest step in which the trigger can't trip. Such steps never
skip a root, and close in on one as fast as Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from temloop.model.compiled import compiled
from temloop.model.records import Floats, Ints
from temloop.model.tables import charging_time, look_up

ROUNDING = 2.3e-16


class Sources(NamedTuple):
    """Events and Diracs of noise in order of time. `entry` picks each one's row of the arrays after it."""

    time: Floats
    amplitude: Floats
    entry: Ints
    table: Floats
    curvature: Floats
    corners: Floats  # lags where the value or the slope jumps, padded with inf
    first_lag: float
    last_lag: float


@compiled
def _sum(sources: Sources, retired: int, time: float) -> tuple[float, float, float, float]:
    """The sources' value and slope, a bound on their curvature, and the time until which it holds."""
    value, slope, curvature, horizon = 0.0, 0.0, 0.0, math.inf
    table, corners = sources.table, sources.corners
    for index in range(retired, len(sources.time)):
        centre, entry, amplitude = sources.time[index], sources.entry[index], sources.amplitude[index]
        lag = time - centre
        if lag < sources.first_lag:
            return value, slope, curvature, min(horizon, centre + sources.first_lag)
        part, rate = look_up(table, entry, lag)
        value += amplitude * part
        slope += amplitude * rate
        curvature += abs(amplitude) * sources.curvature[entry]
        for corner in range(corners.shape[1]):
            if corners[entry, corner] > lag:
                horizon = min(horizon, centre + corners[entry, corner])
                break
    return value, slope, curvature, horizon


@compiled
def _safe_step(distance: float, speed: float, curvature: float) -> float:
    """The least time in which `distance` can be covered."""
    root = math.sqrt(speed * speed + 2 * curvature * max(distance, 0.0))
    if speed > 0:
        return 2 * max(distance, 0.0) / (speed + root)
    return (root - speed) / curvature if curvature else math.inf


@compiled
def integrate_and_fire(
    sources: Sources, span: Floats, levels: Floats, dead_time: float, leak: float, fired: Floats
) -> int:
    """Fill `fired` with (time, polarity) and return the count. `levels` is (upper, lower, offset) a spike."""
    time, count, retired = span[0], 0, 0
    rest = 0.0  # the charge that no live source accounts for
    resetting = True
    while time < span[1] and count < len(fired):
        while retired < len(sources.time) and time - sources.time[retired] > sources.last_lag:
            part, _ = look_up(sources.table, sources.entry[retired], time - sources.time[retired])
            rest += sources.amplitude[retired] * part
            retired += 1
        value, slope, curvature, horizon = _sum(sources, retired, time)
        if resetting:
            rest, resetting = -value, False
        upper, lower, offset = levels[count, 0], levels[count, 1], levels[count, 2]
        drift = offset - leak * rest
        curvature += leak * abs(drift)
        up = _safe_step(upper - value - rest, slope + drift, curvature)
        down = _safe_step(lower + value + rest, -slope - drift, curvature)
        least = ROUNDING * (abs(time) + sources.last_lag)
        if min(up, down) <= least:
            time += min(up, down)
            fired[count, 0], fired[count, 1] = time, 1.0 if up < down else -1.0
            count += 1
            time += dead_time
            resetting = True
            continue
        later = min(time + min(up, down), max(horizon, time) + least, span[1])
        rest += drift * charging_time(leak, later - time)
        time = later
    return count


@compiled
def cross(sources: Sources, span: Floats, reference: Floats, fired: Floats) -> int:
    """Fill `fired` with (time, slope of the input against the reference) and return the count."""
    time, count, retired, side = span[0], 0, 0, 0.0
    amplitude, frequency, phase, offset = reference
    rate = 2 * np.pi * frequency
    while time < span[1] and count < len(fired):
        while retired < len(sources.time) and time - sources.time[retired] > sources.last_lag:
            retired += 1
        value, slope, curvature, horizon = _sum(sources, retired, time)
        angle = 2 * np.pi * (frequency * time % 1) + phase
        value += offset - amplitude * math.cos(angle)
        slope += amplitude * rate * math.sin(angle)
        if side == 0:
            side = math.copysign(1.0, value)
        step = _safe_step(side * value, -side * slope, curvature + amplitude * rate * rate)
        least = ROUNDING * (abs(time) + sources.last_lag)
        jumped_across = side * value < -1e3 * least * max(abs(slope), amplitude * rate)
        if step <= least or jumped_across:
            time += 0.0 if jumped_across else step
            side = -side
            fired[count, 0], fired[count, 1] = time, side * (math.inf if jumped_across else abs(slope))
            count += 1
            time += least
        else:
            time = min(time + step, max(horizon, time) + least)
    return count
