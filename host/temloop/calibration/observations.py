"""Turn the spikes into rows for the fit, with no more known of the machine than its kind of trigger."""

from dataclasses import replace

import numpy as np

from temloop.equations.faults import ECHO
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate
from temloop.equations.rows import Rows
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import MOST_CHANNELS, Channel, Machine
from temloop.model.records import Floats, Ints, Mask, Spikes
from temloop.model.signal import DIRACS
from temloop.model.triggers import TRIGGERS, Trigger

LEAST_SPIKES = 24
EITHER_TRIGGER = (
    "the spikes fit integrate-and-fire behind a filter that passes no DC, and so level-crossing too. "
    "The {} is assumed: say which with --encoder or --scenario"
)


def observe(
    spikes: Spikes, channel: int, spacing: float, stated: Trigger | type[Trigger] | None
) -> tuple[Trigger, Rows, int]:
    """A channel's trigger at unit level, its rows on the mcu's clock, and how many spikes were stamped twice.

    `spacing` is the usual time between known events. The trigger is of the `stated` kind, if there is one.
    """
    own = spikes.channel == channel
    time, polarity = spikes.time[own], spikes.polarity[own]
    if len(time) < LEAST_SPIKES:
        raise InputError(
            f"channel {channel} has too few spikes to calibrate: {len(time)}, of at least {LEAST_SPIKES}"
        )
    doubled = _second_stamps(time, polarity)
    time, polarity = time[~doubled], polarity[~doubled]
    nominal = stated if isinstance(stated, Trigger) else None
    kind = type(stated) if isinstance(stated, Trigger) else stated or _kind_of(time, polarity, channel)
    trigger, noise = kind.recognised(time, polarity, nominal)
    machine = replace(stand_in(trigger, spacing), noise=noise)
    alone = replace(spikes, time=time, channel=np.zeros(len(time), np.int64), polarity=polarity)
    rows = Equations(machine, tabulate(machine, DIRACS), from_rest=False).add(alone, last=True)
    return trigger, rows, int(doubled.sum())


def _kind_of(time: Floats, polarity: Ints, channel: int) -> type[Trigger]:
    kinds = [kind for kind in TRIGGERS.values() if kind.could_have_fired(time, polarity)]
    if len(kinds) > 1:
        names = " or ".join(kind.name for kind in kinds)
        raise InputError(
            f"channel {channel}'s trigger may be {names}: say which with --encoder or --scenario"
        )
    return kinds[0]


def stated_triggers(
    spikes: Spikes, nominal: Machine | None, encoder: str | None
) -> list[Trigger | type[Trigger] | None]:
    """What is known beforehand of each channel's."""
    highest = int(spikes.channel.max(initial=0))
    count = len(nominal.channels) if nominal else min(highest + 1, MOST_CHANNELS)
    if highest >= count:
        raise InputError(f"there are spikes on channel {highest}, but the machine's last is {count - 1}")
    if encoder is not None and encoder not in TRIGGERS:
        raise InputError(f"the encoder must be one of {', '.join(TRIGGERS)}, not {encoder!r}")
    if nominal is None:
        return [TRIGGERS.get(encoder or "")] * count
    if encoder not in (None, designed := nominal.channels[0].trigger.name):
        raise InputError(f"the encoder is given as {encoder}, but the scenario's is {designed}")
    return [channel.trigger for channel in nominal.channels]


def stand_in(trigger: Trigger, length: float) -> Machine:
    """A machine of which only the trigger and the rough length of the response are known."""
    return Machine((Channel(ESpline.b_spline(length, 0), trigger),))


def _second_stamps(time: Floats, polarity: Ints) -> Mask:
    """Spikes that follow one of their polarity far sooner than any spike rate near them allows."""
    interval = np.diff(time, prepend=-np.inf)
    # Two intervals on each side, since a spike may be stamped more than twice.
    before, after = (np.maximum(np.roll(interval, side), np.roll(interval, 2 * side)) for side in (1, -1))
    usual = np.minimum(np.minimum(before, after), np.median(interval))
    return np.asarray((interval < ECHO / 2 * usual) & (polarity == np.roll(polarity, 1)))
