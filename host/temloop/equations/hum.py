"""What mains hum at the filter's output adds to each equation."""

import math

import numpy as np

from temloop.equations.rows import Row, Rows
from temloop.model.compiled import compiled, inner
from temloop.model.records import Floats

MAINS = (50.0, 60.0)
HARMONICS = 5
# A grid stays within 0.2 Hz of its name. A generator strays further, and tracking follows it from here.
MAINS_STD = 0.3
# A tone with more cycles than this in a core averages out over the spikes, and counts as noise.
MOST_CYCLES = 8.0


def harmonics(mains: float, core: float) -> range:
    return range(1, min(HARMONICS, math.floor(MOST_CYCLES / (mains * core))) + 1)


@inner
def turn(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@inner
def tone_share(row: Row, leak: float, rate: float, at_start: complex, at_end: complex) -> complex:
    """What exp(j·rate·t) adds to a row, given its values at the two ends: the cosine's and the sine's."""
    if row.assumed:
        return 0j
    if not row.integrates:
        return at_end - row.carry * at_start
    return (at_end - row.carry * at_start) * complex(leak, -rate) * (1 / (leak * leak + rate * rate))


@compiled
def tone_columns(rows: Rows, leak: float, frequency: float) -> Floats:
    """A column for the cosine and one for the sine."""
    columns, rate = np.empty((2, len(rows))), 2 * math.pi * frequency
    for index in range(len(rows)):
        row = rows[index]
        share = tone_share(row, leak, rate, turn(rate * row.start), turn(rate * row.end))
        columns[0, index], columns[1, index] = share.real, share.imag
    return columns
