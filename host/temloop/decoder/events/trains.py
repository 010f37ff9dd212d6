"""Hand a doubt on along the trains of events that an E-spline hides.

Its transfer function has a factor 1 − exp((α − s)·T) for each exponent α. So a train of events T apart, with
sizes in the ratio exp(α·T), leaves only a constant or nothing. Once an event is wrong, such a train can make
up for it without end, and fit the spikes as well as the truth does.

One of the train that merges with a true event moves. Two that lie d apart pass for one while d²/8 is under
T times the deviation of its time. If they cancel, the train skips a step.
"""

import math
from typing import NamedTuple

from temloop.decoder.statuses import Doubt
from temloop.equations.rows import Estimates
from temloop.model.kernels import ESpline
from temloop.model.machine import Machine

MOST_SHIFT = 0.15  # in T
MAY_BE_WRONG = Doubt.LONE_SPIKE | Doubt.FEW_ROWS | Doubt.MISFIT | Doubt.UNRESOLVED | Doubt.BENT


class _Doubted(NamedTuple):
    """In units of T."""

    time: float
    shift: float
    steps: tuple[int, ...]  # after which the train may go on


class Trains:
    """Of one run, whose events it is given in order. Channels that differ in T hide no train."""

    def __init__(self, machine: Machine) -> None:
        kernels = [channel.kernel for channel in machine.channels]
        units = {kernel.time_scale if isinstance(kernel, ESpline) else 0.0 for kernel in kernels}
        self._unit = units.pop() if len(units) == 1 else 0.0
        self._doubted: list[_Doubted] = []

    def doubt(self, events: Estimates) -> None:
        doubts, unit = events["doubts"], self._unit
        if not (unit and (self._doubted or doubts.any())):
            return
        times, variances = (events["time"] / unit).tolist(), (events["time_variance"] / unit**2).tolist()
        for index, (time, variance, own) in enumerate(zip(times, variances, doubts.tolist(), strict=True)):
            if not (own or self._doubted):
                continue
            shift = min(MOST_SHIFT, math.sqrt(8 * math.sqrt(abs(variance))))
            self._doubted = [each for each in self._doubted if time - each.time < 2 + MOST_SHIFT]
            steps = [
                step
                for each in self._doubted
                for step in each.steps
                if abs(time - each.time - step) < max(shift, each.shift)
            ]
            if own & MAY_BE_WRONG or (steps and not own):
                doubts[index] = own or Doubt.BENT
                self._doubted.append(_Doubted(time, shift, (1, 2) if own or 1 in steps else (1,)))
