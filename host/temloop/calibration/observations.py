"""Turn the spikes into rows for the fit, with no more known of the machine than its kind of trigger."""

import math
from dataclasses import replace

import numpy as np

from temloop.decoder.equations import Equations
from temloop.decoder.layout import Rows, build_model
from temloop.decoder.phase import idle_phase, read_runs, wrapped
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Crossing, IntegrateAndFire, Machine, Noise, Trigger
from temloop.model.records import Floats, Ints, Spikes
from temloop.model.signal import DIRACS

LEAST_SPIKES = 24
# A crossing machine's spikes alternate in polarity; an integrator's come in runs.
ALTERNATING = 0.95
QUIETEST = 0.15


def observe(spikes: Spikes, channel: int, spacing: float) -> tuple[Trigger, Rows]:
    """A channel's trigger at unit level, and its rows on the mcu's clock.

    `spacing` is the usual time between known events.
    """
    own = spikes.channel == channel
    time, polarity = spikes.time[own], spikes.polarity[own]
    if len(time) < LEAST_SPIKES:
        raise InputError(
            f"channel {channel} has too few spikes to calibrate: {len(time)}, of at least {LEAST_SPIKES}"
        )
    trigger: Trigger = IntegrateAndFire(1.0)
    # Any wander of the offset tells the equations that the integrator's first state is unknown.
    noise = Noise(offset=1e-100)
    if (np.diff(polarity) != 0).mean() > ALTERNATING:
        trigger, jitter = _reference(time, polarity)
        noise = Noise(timing=jitter)
    machine = Machine((Channel(ESpline.b_spline(spacing, 0), trigger),), noise=noise)
    alone = replace(spikes, time=time, channel=np.zeros(len(time), np.int64), polarity=polarity)
    return trigger, Equations(machine, build_model(machine, DIRACS)).add(alone, last=True)


def _reference(time: Floats, polarity: Ints) -> tuple[Crossing, float]:
    """The reference's frequency, from the drift of its phase over ever longer stretches, and the jitter."""
    frequency = 1 / float(np.median(time[2:] - time[:-2]))
    for _ in range(3):
        reading, disagreement = read_runs(idle_phase(time, polarity, frequency))
        limit = float(np.quantile(disagreement, QUIETEST))
        quiet = disagreement <= limit
        turned = np.cumsum(wrapped(np.diff(reading[quiet], prepend=0)))
        frequency += np.polyfit(time[3:-2][quiet] - time[0], turned, 1)[0] / (2 * np.pi)
    return Crossing(1.0, frequency), 3 * limit / (2 * math.pi * frequency)
