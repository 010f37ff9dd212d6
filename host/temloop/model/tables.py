"""What a trigger sees of one event, as a table for compiled code.

For a crossing trigger that is the response itself. For an integrator it is the leaky integral G, so
that the charge gathered over [a, b] from an event at τ is G(b−τ) − exp(−leak·(b−a))·G(a−τ).
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from temloop.model.compiled import compiled
from temloop.model.machine import Channel, Crossing, Machine
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats
from temloop.model.signal import DIRACS, Signal, response

# Columns of a piece. The piece after the last is the tail, with SCALE 0, then its height and leak.
LEFT, SCALE, POWERS = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Seen:
    """`shape` over its support, then `tail`·exp(−leak·t)."""

    shape: Piecewise
    tail: float
    leak: float


@lru_cache(maxsize=64)
def seen(channel: Channel, signal: Signal) -> Seen:
    shape = response(channel.kernel, signal)
    if isinstance(channel.trigger, Crossing):
        return Seen(shape, 0.0, 0.0)
    return Seen(*shape.integral(channel.trigger.leak), channel.trigger.leak)


def seen_by_channels(machine: Machine, signal: Signal) -> list[Seen]:
    """One entry a channel for an event, then with input noise one a channel for a Dirac of noise."""
    signals = [signal, DIRACS] if machine.noise.input else [signal]
    return [seen(channel, each) for each in signals for channel in machine.channels]


def pack(entries: list[Seen]) -> Floats:
    pieces = max(len(entry.shape.powers) for entry in entries) + 1
    terms = max(2, *(entry.shape.powers.shape[1] for entry in entries))
    table = np.zeros((len(entries), pieces, POWERS + terms))
    table[:, :, LEFT] = np.inf
    for rows, entry in zip(table, entries, strict=True):
        count, used = entry.shape.powers.shape
        rows[: count + 1, LEFT] = entry.shape.breaks
        rows[:count, SCALE] = 1 / entry.shape.half_widths
        rows[:count, POWERS : POWERS + used] = entry.shape.powers
        rows[count, POWERS : POWERS + 2] = entry.tail, entry.leak
    return table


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
