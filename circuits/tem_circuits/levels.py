"""Predict a linear circuit's response to the largest stimulus, to set its gains without ngspice."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from tem_circuits.ngspice import Floats
from tem_circuits.spec import Filter

Complexes = NDArray[np.complex128]

STEPS_A_TIME_SCALE = 100
MOST_STEPS = 2**20
# The transform wraps round. Damping by this many time constants over its length hides that.
DAMPING = 12.0


@dataclass(frozen=True, eq=False)
class Probe:
    """A stimulus on an even grid. A transfer function at `s` gives the response by the trapezoid rule."""

    time: Floats
    s: Complexes
    spectrum: Complexes
    growth: Floats

    @classmethod
    def of(cls, time: Floats, value: Floats, nominal: Filter) -> Self:
        order = len(nominal.decay_rates) + 2 * len(nominal.frequencies)
        length = time[-1] + (order + 8) * nominal.time_scale
        step = nominal.time_scale / STEPS_A_TIME_SCALE
        if nominal.derivative and np.ptp(value):
            # A differentiator passes the input's edges, so the grid must resolve the steepest.
            rises = np.abs(np.diff(value)) / np.maximum(np.diff(time), length / MOST_STEPS)
            step = min(step, np.abs(np.diff(value)).max() / rises.max())
        count = min(2 ** int(np.log2(length / step) + 1), MOST_STEPS)
        step = length / count
        # Each cell takes the stimulus's mean over it, so a narrow pulse keeps its area.
        cells = step * np.arange(2 * count + 1)
        corners = np.union1d(time, cells)
        level = np.interp(corners, time, value)
        area = np.append(0, np.cumsum(np.diff(corners) * (level[1:] + level[:-1]) / 2))
        means = np.diff(np.interp(cells, corners, area)) / step - value[0]
        growth = np.exp(DAMPING * np.arange(2 * count) / (2 * count))
        z = np.exp((DAMPING + 2j * np.pi * np.arange(count + 1)) / (2 * count))
        return cls(cells[:count], 2 / step * (z - 1) / (z + 1), np.fft.rfft(means / growth), growth[:count])

    def response(self, transfer: Complexes) -> Floats:
        return np.fft.irfft(transfer * self.spectrum)[: len(self.time)] * self.growth

    def peak(self, *transfers: Complexes) -> float:
        return max(float(np.abs(self.response(transfer)).max()) for transfer in transfers)

    def nominal_response(self, nominal: Filter) -> Floats:
        """The response of the mathematical kernel, with true delays."""
        step = self.time[1]
        delay = ((2 - self.s * step) / (2 + self.s * step)) ** round(nominal.time_scale / step)
        transfer = self.s if nominal.derivative else np.ones_like(self.s)
        if nominal.samples:
            lags = np.linspace(0, nominal.support, len(nominal.samples))
            kernel = np.interp(self.time, lags, nominal.samples, right=0)
            transfer = transfer * step * np.fft.rfft(kernel / self.growth, 2 * len(kernel))
        pairs = (sign * 1j * frequency for frequency in nominal.frequencies for sign in (1, -1))
        for exponent in (*pairs, *(-rate for rate in nominal.decay_rates)):
            turn = np.exp(exponent * step * round(nominal.time_scale / step))
            transfer = transfer * (1 - nominal.cancelled * turn * delay) / (self.s - exponent)
        return self.response(transfer)
