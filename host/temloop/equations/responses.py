"""A machine and a signal class as numbers, for compiled code."""

from typing import NamedTuple, Protocol

import numpy as np

from temloop.equations.input_noise import tabulate_input_noise
from temloop.model.machine import Machine
from temloop.model.records import Floats
from temloop.model.seen import pack, seen
from temloop.model.signal import Signal, response
from temloop.model.table import Table, blank, record_type

CORE_FRACTION = 0.95
REACH_IN_CORES = 1.25
# A float's rounding, for the four entries of each of a window's few hundred rows.
TABLE_ROUNDING = 3e-14


class Traits(Protocol):
    """Of one channel."""

    leak: float
    silent_range: float
    silence_tells: bool
    noise_power: float  # how fast input noise of 1 adds variance to an integrator, over a long time
    noise_rounding: float  # the variance that rounding in the table may take from a row, at that noise


TRAITS = record_type(Traits)


class Responses(NamedTuple):
    """Lengths count from the response's onset."""

    table: Floats
    channels: Table[Traits]
    input_noise: Floats  # see input_noise.py; empty if the machine has none
    noise_step: float
    onset: float  # the lag at which a response begins
    core: float  # holds 95 % of a response
    reach: float  # an event is fitted on the spikes within this
    length: float  # its tail is subtracted over this
    first_seen: float  # the lag before which a calibrated kernel is a guess
    pulse_mean: float  # of the time of the pulse that the response holds,
    pulse_variance: float  # which a filter's drift doesn't stretch


def tabulate(machine: Machine, signal: Signal) -> Responses:
    shapes = [response(channel.kernel, signal) for channel in machine.channels]
    onset = min(shape.time_of_fraction(1e-12) for shape in shapes)
    core = max(shape.time_of_fraction(CORE_FRACTION) for shape in shapes) - onset
    length = max(shape.end for shape in shapes) - onset
    noise_table, noise_step, powers = tabulate_input_noise(machine)
    channels: Table[Traits] = blank(len(shapes), TRAITS)
    for index, (traits, channel) in enumerate(zip(channels, machine.channels, strict=True)):
        silent_range = channel.trigger.silent_range
        traits.leak, traits.noise_power = channel.trigger.leak, powers[index]
        if len(noise_table):
            traits.noise_rounding = TABLE_ROUNDING * np.abs(noise_table[index, index, :, 0]).max()
        traits.silent_range, traits.silence_tells = silent_range or 0.0, silent_range is not None
    pulse = signal.pulse or signal.known_pulse
    return Responses(
        pack([seen(channel, signal) for channel in machine.channels]),
        channels,
        noise_table,
        noise_step,
        onset,
        core,
        min(length, REACH_IN_CORES * core),
        length,
        float(machine.validity.first_seen_lag or onset),
        *(pulse.moments() if pulse else (0.0, 0.0)),
    )
