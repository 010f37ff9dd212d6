"""Find one channel's spikes as roots, with no time grid.

A bound on the curvature gives the longest step in which the trigger can't trip. Such steps never
skip a root, and close in on one as fast as Newton's method.
"""

import math
from typing import NamedTuple

from temloop.model.compiled import inner
from temloop.model.lookup import look_up
from temloop.model.records import Floats, Ints

ROUNDING = 2.3e-16
# So that a step needn't stop at each start, sources to come may add this share to the count and to the bound.
AHEAD = 0.25


class Sources(NamedTuple):
    """Events and Diracs of noise in order of time. `entry` picks each one's row of the arrays after it."""

    time: Floats
    amplitude: Floats
    entry: Ints
    table: Floats
    curvature: Floats  # a bound from each of some even lags on, from the first to the last
    corners: Floats  # lags where the value or the slope jumps, padded with inf
    first_lag: float
    last_lag: float


@inner
def summed(sources: Sources, retired: int, time: float) -> tuple[float, float, float, float]:
    """The sources' value and slope, a bound on their curvature, and the time until which it holds."""
    value, slope, curvature, horizon = 0.0, 0.0, 0.0, math.inf
    table, corners, last = sources.table, sources.corners, sources.curvature.shape[1] - 1
    places_a_second = last / (sources.last_lag - sources.first_lag)
    live, live_curvature = 0, 0.0
    for index in range(retired, len(sources.time)):
        centre, entry, amplitude = sources.time[index], sources.entry[index], sources.amplitude[index]
        lag = time - centre
        place = min(max((lag - sources.first_lag) * places_a_second, 0.0), last)
        bound = curvature + abs(amplitude) * sources.curvature[entry, int(place)]
        if lag >= sources.first_lag:
            part, rate = look_up(table, entry, lag)
            value, slope = value + amplitude * part, slope + amplitude * rate
            live, live_curvature = live + 1, bound
        elif index + 1 - retired > (1 + AHEAD) * live or bound > (1 + AHEAD) * live_curvature:
            return value, slope, curvature, min(horizon, centre + sources.first_lag)
        curvature = bound
        for corner in range(corners.shape[1]):
            if corners[entry, corner] > lag:
                horizon = min(horizon, centre + corners[entry, corner])
                break
    return value, slope, curvature, horizon


@inner
def safe_step(distance: float, speed: float, curvature: float) -> float:
    """The least time in which `distance` can be covered."""
    if distance == math.inf:
        return math.inf
    root = math.sqrt(speed * speed + 2 * curvature * max(distance, 0.0))
    if speed > 0:
        return 2 * max(distance, 0.0) / (speed + root)
    return (root - speed) / curvature if curvature else math.inf
