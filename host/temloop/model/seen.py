"""What a trigger sees of one event, as a table for compiled code.

For a trigger with no integrator that is the response itself. For an integrator it is the leaky integral G, so
that the charge gathered over [a, b] from an event at τ is G(b−τ) − exp(−leak·(b−a))·G(a−τ).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from temloop.model.lookup import BUCKETS_A_SECOND, COLUMNS, FIRST, LEFT, POWERS, SCALE, TERMS
from temloop.model.machine import Channel
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats
from temloop.model.signal import Signal, response
from temloop.model.triggers import Trigger

LEAST_BUCKETS = 256


@dataclass(frozen=True, eq=False)
class Seen:
    """`shape` over its support, then `tail`·exp(−leak·t)."""

    shape: Piecewise
    tail: float
    leak: float


@lru_cache(maxsize=64)
def seen(channel: Channel, signal: Signal) -> Seen:
    return seen_of(response(channel.kernel, signal), channel.trigger)


def seen_of(shape: Piecewise, trigger: Trigger) -> Seen:
    """`shape` is at the filter's output."""
    if not trigger.integrates:
        return Seen(shape, 0.0, 0.0)
    return Seen(*shape.integral(trigger.leak), trigger.leak)


def pack(entries: list[Seen]) -> Floats:
    """The table that `lookup.py` reads."""
    shapes = [entry.shape.with_terms(TERMS) for entry in entries]
    table = np.zeros((len(entries), max(2 * len(shape.breaks) for shape in shapes) + LEAST_BUCKETS, COLUMNS))
    table[:, :, LEFT] = np.inf
    for rows, entry, shape in zip(table, entries, shapes, strict=True):
        count, used = shape.powers.shape
        rows[: count + 1, LEFT] = shape.breaks
        rows[:count, SCALE] = 1 / shape.half_widths
        rows[:count, POWERS : POWERS + used] = shape.powers
        rows[count, POWERS : POWERS + 2] = entry.tail, entry.leak
        edges, width = np.linspace(shape.start, shape.end, len(rows), retstep=True)
        # Rounding may put a lag in the bucket after its own.
        rows[:, FIRST], rows[0, BUCKETS_A_SECOND] = shape.piece_at(edges - 1e-9 * width), 1 / width
    return table
