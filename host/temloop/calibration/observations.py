"""Turn the spikes into rows for the fit, with no more known of the machine than its kind of trigger."""

from dataclasses import replace

import numpy as np

from temloop.equations.reading import Equations
from temloop.equations.rows import Rows, build_model
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine
from temloop.model.records import Spikes
from temloop.model.signal import DIRACS
from temloop.model.triggers import TRIGGERS, Trigger

LEAST_SPIKES = 24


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
    trigger, noise = next(filter(None, (kind.recognised(time, polarity) for kind in TRIGGERS.values())))
    machine = Machine((Channel(ESpline.b_spline(spacing, 0), trigger),), noise=noise)
    alone = replace(spikes, time=time, channel=np.zeros(len(time), np.int64), polarity=polarity)
    return trigger, Equations(machine, build_model(machine, DIRACS), from_rest=False).add(alone, last=True)
