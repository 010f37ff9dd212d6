"""Read the tables of `seen.py` in compiled code."""

import math

import numpy as np

from temloop.model.compiled import inlined, inner
from temloop.model.records import Floats

TERMS = 8
# A row of the table is a piece. The piece after the last is the tail, with SCALE 0, then its height and leak.
# The lags are also cut into one even bucket a row, and FIRST is the piece in which that bucket begins.
LEFT, SCALE, POWERS, FIRST, BUCKETS_A_SECOND, COLUMNS = 0, 1, 2, 2 + TERMS, 3 + TERMS, 4 + TERMS


@inlined
def look_up(table: Floats, entry: int, lag: float) -> tuple[float, float]:
    """The value and the slope of one entry, `lag` seconds after the event."""
    own = np.uint64(entry)
    bucket = (lag - table[own, 0, LEFT]) * table[own, 0, BUCKETS_A_SECOND]
    if not bucket >= 0:
        return 0.0, 0.0
    piece = np.uint64(int(table[own, np.uint64(int(min(bucket, table.shape[1] - 1.0))), FIRST]))
    lag = min(lag, 1e300)
    # Most buckets meet two pieces at most, and this step needs no branch.
    piece += np.uint64(table[own, piece + np.uint64(1), LEFT] <= lag)
    while table[own, piece + np.uint64(1), LEFT] <= lag:
        piece += np.uint64(1)
    past, scale = lag - table[own, piece, LEFT], table[own, piece, SCALE]
    c0, c1 = table[own, piece, POWERS], table[own, piece, POWERS + 1]
    if scale == 0:
        value = c0 * math.exp(-c1 * past) if c1 else c0
        return value, -c1 * value
    c2, c3, c4 = table[own, piece, POWERS + 2], table[own, piece, POWERS + 3], table[own, piece, POWERS + 4]
    c5, c6, c7 = table[own, piece, POWERS + 5], table[own, piece, POWERS + 6], table[own, piece, POWERS + 7]
    # Estrin's scheme, whose terms don't wait for one another as Horner's do.
    x = past * scale - 1
    x2 = x * x
    x4 = x2 * x2
    value = (c0 + c1 * x) + (c2 + c3 * x) * x2 + ((c4 + c5 * x) + (c6 + c7 * x) * x2) * x4
    slope = (c1 + 2 * c2 * x) + (3 * c3 + 4 * c4 * x) * x2 + ((5 * c5 + 6 * c6 * x) + 7 * c7 * x2) * x4
    return value, slope * scale


@inner
def charging_time(leak: float, duration: float) -> float:
    """What an integrator gathers from a constant 1 in this time."""
    return -math.expm1(-leak * duration) / leak if leak else duration
