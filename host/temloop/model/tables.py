"""What a trigger sees of one event, as a table for compiled code.

For a crossing trigger that is the response itself. For an integrator it is the leaky integral G, so
that the charge gathered over [a, b] from an event at τ is G(b−τ) − exp(−leak·(b−a))·G(a−τ).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from temloop.model.lookup import LEFT, POWERS, SCALE
from temloop.model.machine import Channel, Machine
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats
from temloop.model.signal import DIRACS, Signal, response


@dataclass(frozen=True, eq=False)
class Seen:
    """`shape` over its support, then `tail`·exp(−leak·t)."""

    shape: Piecewise
    tail: float
    leak: float


@lru_cache(maxsize=64)
def seen(channel: Channel, signal: Signal) -> Seen:
    shape = response(channel.kernel, signal)
    if not channel.trigger.integrates:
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
