"""Turn the spikes into rows for the fit, with no more known of the machine than its kind of trigger."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from temloop.calibration.regression import Problem
from temloop.equations.faults import ECHO
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import MOST_CHANNELS, Channel, Machine
from temloop.model.records import Floats, Ints, Mask, Spikes
from temloop.model.signal import DIRACS
from temloop.model.triggers import TRIGGERS, Trigger

LEAST_SPIKES = 24


class Heard(NamedTuple):
    """A channel's spikes as one kind of trigger's rows, and how many were stamped twice."""

    channel: int
    problem: Problem
    doubled: int


def observe(
    spikes: Spikes, channel: int, spacing: float, stated: Trigger | type[Trigger] | None
) -> list[Heard]:
    """For the `stated` trigger, or else for each that could have fired them.

    A response is taken to last for `spacing`.
    """
    own = spikes.channel == channel
    time, polarity = spikes.time[own], spikes.polarity[own]
    if len(time) < LEAST_SPIKES:
        raise InputError(
            f"too few spikes: channel {channel} has {len(time)}, and a calibration needs some hundreds; "
            "lower the threshold, or play the known input larger"
        )
    doubled = _second_stamps(time, polarity)
    time, polarity = time[~doubled], polarity[~doubled]
    alone = replace(spikes, time=time, channel=np.zeros(len(time), np.int64), polarity=polarity)
    nominal = stated if isinstance(stated, Trigger) else None
    named = type(stated) if isinstance(stated, Trigger) else stated
    kinds = [named] if named else [kind for kind in TRIGGERS.values() if kind.could_have_fired(polarity)]
    heard = []
    for kind in kinds:
        trigger, noise = kind.recognised(time, polarity, nominal)
        machine = replace(stand_in(trigger, spacing), noise=noise)
        rows = Equations(machine, tabulate(machine, DIRACS), from_rest=False).add(alone, last=True)
        if len(rows) < LEAST_SPIKES / 2:
            raise InputError(
                f"spikes were lost in {len(spikes.gaps)} gaps, which leave next to none: record again"
            )
        ends = np.searchsorted(time, rows["end"])
        problem = Problem(rows, polarity[ends], np.append(0, polarity)[ends], trigger)
        heard.append(Heard(channel, problem, int(doubled.sum())))
    return heard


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
