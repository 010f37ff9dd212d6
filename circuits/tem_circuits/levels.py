"""Predict a linear circuit's response to the largest stimulus, to set its gains without ngspice."""

from dataclasses import dataclass, replace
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
    """A stimulus on an even grid. A transfer function at `s` gives the response by the trapezoid rule.

    The last two of `s` are no part of the stimulus: they are DC, and the mains' frequency.
    """

    time: Floats
    s: Complexes
    spectrum: Complexes
    growth: Floats
    peak: float  # which the grid flattens, if a pulse is narrower than a cell

    @classmethod
    def of(cls, time: Floats, value: Floats, nominal: Filter, mains: float) -> Self:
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
        z = np.exp(_log_z(count))
        s = np.append(2 / step * (z - 1) / (z + 1), [0, 2j * np.pi * mains])
        return cls(
            cells[:count],
            s,
            np.fft.rfft(means / growth),
            growth[:count],
            float(np.abs(value - value[0]).max()),
        )

    def response(self, transfer: Complexes) -> Floats:
        return np.fft.irfft(transfer[: len(self.spectrum)] * self.spectrum)[: len(self.time)] * self.growth

    def with_samples(self, values: Floats) -> Self:
        """Another stimulus on the same grid."""
        return replace(self, spectrum=np.fft.rfft(values / self.growth, 2 * len(values)))

    def mean_over(self, seconds: float) -> Floats:
        """The stimulus behind a pole with this time constant."""
        return self.response(1 / (1 + self.s * seconds))

    def transfer_of(self, lags: Floats, step: Floats) -> Complexes:
        """Of a system with this response to a step, which stays at its last value."""
        rises = np.diff(np.interp(self.time + lags[1] / 2, lags, step), prepend=0)
        steady = np.exp(-np.multiply.outer(self.s[-2:], lags[1:])) @ np.diff(step)
        return np.append(np.fft.rfft(rises / self.growth, 2 * len(rises)), steady)

    def nominal_response(self, nominal: Filter) -> Floats:
        """The response of the mathematical kernel, with true delays."""
        step, s = self.time[1], self.s[:-2]
        delay = np.exp(-_log_z(len(self.time)) * round(nominal.time_scale / step))
        transfer = s if nominal.derivative else np.ones_like(s)
        if nominal.samples:
            lags = np.linspace(0, nominal.support, len(nominal.samples))
            kernel = np.interp(self.time, lags, nominal.samples, right=0)
            transfer = transfer * step * np.fft.rfft(kernel / self.growth, 2 * len(kernel))
        pairs = (sign * 1j * frequency for frequency in nominal.frequencies for sign in (1, -1))
        for exponent in (*pairs, *(-rate for rate in nominal.decay_rates)):
            turn = np.exp(exponent * step * round(nominal.time_scale / step))
            transfer = transfer * (1 - nominal.cancelled * turn * delay) / (s - exponent)
        return self.response(transfer)


def _log_z(count: int) -> Complexes:
    return np.asarray((DAMPING + 2j * np.pi * np.arange(count + 1)) / (2 * count))
