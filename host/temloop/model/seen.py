"""What a trigger sees of one event, as a table for compiled code.

For a crossing trigger that is the response itself. For an integrator it is the leaky integral G, so
that the charge gathered over [a, b] from an event at τ is G(b−τ) − exp(−leak·(b−a))·G(a−τ).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from temloop.model.lookup import BUCKETS_A_SECOND, COLUMNS, FIRST, LEFT, POWERS, SCALE, TERMS
from temloop.model.machine import Channel, Machine
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats
from temloop.model.signal import DIRACS, Signal, response

LEAST_BUCKETS = 256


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
    entries = [seen(channel, signal) for channel in machine.channels]
    if machine.noise.input:
        kernels = machine.noise_kernels or [channel.kernel for channel in machine.channels]
        for kernel, channel in zip(kernels, machine.channels, strict=True):
            entries.append(seen(Channel(kernel, channel.trigger), DIRACS))
    return entries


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
