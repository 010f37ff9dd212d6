"""What the estimator assumes before it has seen a spike. A probability p costs −2·ln p, as χ² does."""

import math
from collections.abc import Sized
from dataclasses import dataclass
from typing import Self

from temloop.equations.responses import Responses
from temloop.model.machine import Machine
from temloop.model.signal import Signal, response


@dataclass(frozen=True)
class Priors:
    # One more event, at the time and of the size that fit best. Noise alone pays for that in about one window
    # of a thousand. Such an event is fitted, so that its neighbours' error bars allow for it, but not
    # reported.
    event: float = 4.5e-5
    # That its size is one which the calibration never saw: as unlikely as a second event.
    uncalibrated_size: float = 4.5e-5
    # That a spike was stamped twice, or never.
    faulty_spike: float = 1 / 250
    # That the charge passed what `silence.py` allows by a quarter of a level, and fired nothing: two events.
    unheard_spike: float = 2e-9
    # That the nuisance state jumps: rarer than two events together. At a stream's start, and after doubtful
    # windows, it is about as likely as one.
    jump: float = 1.7e-10
    jump_when_unsettled: float = 3.7e-6


def cost_of(probability: float) -> float:
    return -2 * math.log(probability)


PRIORS = Priors()
EVENT_COST, FAULT_COST = cost_of(PRIORS.event), cost_of(PRIORS.faulty_spike)

# χ² within this many deviations leaves too little for a further event to be worth a search; within this
# many, the rows fit; and past this many, they don't even with a noise that is known only roughly.
ENOUGH, FITS, FAILS = 1.5, 4.0, 8.0
# Opposite events this close add up to the kernel's derivatives, and so can imitate any flaw of a few rows.
CANCELLING_IN_CORES = 0.05
# A kernel that is a few percent wrong differs from the right one by events this small.
DWARFED = 0.15
# More events than this beyond a burst are a crowd: one search of a whole window won't find them, and one
# that is missing can hide in shifts of the others.
CROWD = 2


@dataclass(frozen=True)
class Assumptions:
    """The machine and the signal class, as the decisions need them."""

    responses: Responses
    burst_size: int
    burst_span: float
    sign: int
    least_amplitude: float  # the calibrated range
    most_amplitude: float
    background: float  # a smaller event is fitted, but is no event of the signal
    least_firing: float  # a smaller event can't be told from a stray edge at the timer's pin
    has_input_noise: bool

    @classmethod
    def of(cls, machine: Machine, signal: Signal, responses: Responses) -> Self:
        least, most = float(machine.validity.least_amplitude), float(machine.validity.most_amplitude)
        span = float(signal.burst_span * (signal.burst_size > 1))
        sizes = least, most, float(signal.least_amplitude), _least_firing(machine, signal)
        return cls(responses, signal.burst_size, span, int(signal.sign), *sizes, machine.noise.input > 0)

    def is_crowd(self, events: Sized) -> bool:
        return len(events) > self.burst_size + CROWD


def _least_firing(machine: Machine, signal: Signal) -> float:
    """A stray edge spoils two rows by up to a level each, which an event of two levels can make up for.

    A trigger that fires at rest shows such an event in many rows, and so does a second channel.
    """
    trigger, shape = machine.channels[0].trigger, response(machine.channels[0].kernel, signal)
    if len(machine.channels) > 1 or trigger.silent_range is None:
        return 0.0
    return 2 * trigger.level / (shape if trigger.integrates else shape.derivative()).magnitude
