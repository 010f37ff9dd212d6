"""The errors of shape that come with a doubt of the gain, as noise.

What moves the gain by a share g moves each time constant about as far, and each in its own way. So a response
errs by a share g of itself. A tail that is left by paths which nearly cancel errs by more. There an event of
area A errs as an input of area g·A would, and one a core as white input noise of variance (g·A)²/core.

Most boards have changed by less than their noise, and would lose accuracy by these weights. So they count
only from the first window that the noise alone doesn't explain.
"""

from functools import cached_property

from temloop.equations.covariance import INPUT, SHAPE
from temloop.equations.rows import Event
from temloop.model.machine import Machine
from temloop.model.records import Floats
from temloop.model.signal import Signal, response


class Warming:
    def __init__(self, machine: Machine, signal: Signal, core: float) -> None:
        self._machine, self._signal, self._core = machine, signal, core
        self._share, self._most = machine.validity.gain_std, machine.validity.most_amplitude
        self.has_shown = False

    @cached_property
    def _input(self) -> float:
        kernel = self._machine.channels[0].kernel
        return (self._share * response(kernel, self._signal).peak / response(kernel).peak) ** 2 / self._core

    @property
    def may_show(self) -> bool:
        return self._share > 0 and not self.has_shown

    def from_the_start(self, stated: Floats) -> Floats:
        """One amplitude takes up one channel's change of gain. Several channels each have their own."""
        variances = stated.copy()
        variances[SHAPE] += self._share**2 * (len(self._machine.channels) > 1)
        return variances

    def added_to(self, variances: Floats, overlapping: list[Event]) -> Floats:
        if not self.has_shown:
            return variances
        variances = variances.copy()
        variances[SHAPE] += self._share**2
        variances[INPUT] += self._input * sum(
            min(abs(each.amplitude), self._most) ** 2 for each in overlapping
        )
        return variances
