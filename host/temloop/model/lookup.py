"""Read the tables of `tables.py` in compiled code."""

import math

from temloop.model.compiled import compiled
from temloop.model.records import Floats

# Columns of a piece. The piece after the last is the tail, with SCALE 0, then its height and leak.
LEFT, SCALE, POWERS = 0, 1, 2


@compiled
def look_up(table: Floats, entry: int, lag: float) -> tuple[float, float]:
    """The value and the slope of one entry, `lag` seconds after the event."""
    if not lag >= table[entry, 0, LEFT]:
        return 0.0, 0.0
    piece, span = 0, table.shape[1]
    while span > 1:
        half = span >> 1
        piece += half if lag >= table[entry, piece + half, LEFT] else 0
        span -= half
    past = lag - table[entry, piece, LEFT]
    scale = table[entry, piece, SCALE]
    if scale == 0:
        leak = table[entry, piece, POWERS + 1]
        value = table[entry, piece, POWERS] * (math.exp(-leak * past) if leak else 1.0)
        return value, -leak * value
    x = past * scale - 1
    value, slope = 0.0, 0.0
    for column in range(table.shape[2] - 1, POWERS - 1, -1):
        slope = slope * x + value
        value = value * x + table[entry, piece, column]
    return value, slope * scale


@compiled
def charging_time(leak: float, duration: float) -> float:
    """What an integrator gathers from a constant 1 in this time."""
    return -math.expm1(-leak * duration) / leak if leak else duration
