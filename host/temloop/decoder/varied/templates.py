"""Each shape of event as the readings show it: through a machine's filter, or in smoothed samples."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft, ndimage

from temloop.model.machine import Machine
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats
from temloop.model.signal import DIRACS, Signal, response
from temloop.model.spectra import Complexes, frequency_response

LAGS = 4096
# The trace has this many samples within the lag at which a template has lost half its likeness to itself.
STEPS_A_LOBE = 4
# A template's core leaves out this share of its energy on each side; and all of it, this share.
BESIDE_CORE, NEGLIGIBLE = 0.1, 1e-5
# Where the known pulse has less than this share of its largest spectral density, it shows no filter.
UNSHOWN = 0.03
# A pulse is near its peak above this share of it.
TOP = 0.8


@dataclass(frozen=True, eq=False)
class Templates:
    """`values` has a row for each shape, at even `lags` from the event's time. The usual shape is first.

    tops: how long each pulse stays near its peak, whose time is the event's; 0 for Diracs and steps.
    """

    lags: Floats
    values: Floats
    by_slope: bool
    tops: Floats

    @classmethod
    def of_machine(cls, machine: Machine, signal: Signal) -> Self:
        """A calibration's kernel is the response to the signal's `known_pulse`; a design's is the filter."""
        channel, shapes = machine.channels[0], [each.outline() for each in signal.pulses]
        seen = response(channel.kernel, DIRACS if shapes else signal)
        start = min(seen.start, 0) + min([0, *(each.start for each in shapes)])
        end = seen.time_of_fraction(1 - NEGLIGIBLE) + max([0, *(each.end for each in shapes)])
        lags, step = np.linspace(start - (end - start) / 16, end + (end - start) / 16, LAGS, retstep=True)
        values = seen(lags)[None]
        if shapes:
            spectra = fft.rfft([each(lags) for each in shapes], 2 * LAGS)
            values = fft.irfft(spectra * _gains(values[0], machine, signal, lags))[:, :LAGS]
        if channel.trigger.integrates:
            values = step * (np.cumsum(values, axis=1) - values / 2)
        return cls(lags, values, channel.trigger.spans, _tops(shapes, lags))

    @classmethod
    def of_samples(cls, signal: Signal, smoothing: float) -> Self:
        """Through a Gaussian of this deviation."""
        shapes: list[Piecewise] = [each.outline() for each in signal.pulses]
        ends = [end for each in shapes for end in (each.start, each.end)] or [0.0]
        lags, step = np.linspace(min(ends) - 5 * smoothing, max(ends) + 5 * smoothing, LAGS, retstep=True)
        risen = np.clip(lags / step + 0.5, 0, 1)
        sudden = risen if signal.kind == "steps" else np.gradient(risen, step)
        values = np.array([each(lags) for each in shapes] or [sudden])
        return cls(
            lags,
            ndimage.gaussian_filter1d(values, smoothing / step, mode="nearest"),
            True,
            _tops(shapes, lags),
        )

    def at(self, shape: int, lags: Floats) -> Floats:
        return np.asarray(np.interp(lags, self.lags, self.values[shape]))

    @cached_property
    def step(self) -> float:
        """Between the samples of a trace."""
        traces = np.diff(self.values) if self.by_slope else self.values
        likeness = fft.irfft(np.abs(fft.rfft(traces, 2 * LAGS)) ** 2)
        lobe = (likeness < likeness[:, :1] / 2).argmax(axis=1).min()
        return float(max(lobe / STEPS_A_LOBE, 1) * (self.lags[1] - self.lags[0]))

    @cached_property
    def slopes(self) -> Floats:
        """What `values` gain if the event comes one step later."""
        return np.asarray(-self.step * np.gradient(self.values, self.lags[1] - self.lags[0], axis=1))

    @cached_property
    def reach(self) -> int:
        """In steps, on either side of an event's time."""
        return math.ceil(float(np.abs(self.lags[[0, -1]]).max()) / self.step)

    @cached_property
    def traces(self) -> Floats:
        """From −`reach` to `reach`."""
        half = 0.5 * self.by_slope
        lags = self.step * np.arange(-self.reach - half, self.reach + 1)
        values = np.array([self.at(shape, lags) for shape in range(len(self.values))])
        return np.diff(values) if self.by_slope else values

    @cached_property
    def core(self) -> int:
        """How many steps hold most of the usual shape's energy."""
        energy = np.cumsum(self.traces[0] ** 2)
        return max(int(np.ptp(np.searchsorted(energy / energy[-1], [BESIDE_CORE, 1 - BESIDE_CORE]))), 4)


def _tops(shapes: list[Piecewise], lags: Floats) -> Floats:
    return np.array([np.sum(each(lags) > TOP) * (lags[1] - lags[0]) for each in shapes] or [0.0])


def _gains(seen: Floats, machine: Machine, signal: Signal, lags: Floats) -> Complexes:
    """The filter's: those that turn the known pulse into what was `seen`, or beyond its band the design's."""
    frequencies = fft.rfftfreq(2 * LAGS, lags[1] - lags[0])
    if signal.pulse:
        return frequency_response(machine.channels[0].kernel, frequencies)
    assert signal.known_pulse
    given, made = fft.rfft([signal.known_pulse.outline()(lags), seen], 2 * LAGS)
    designed = np.zeros(len(given), complex)
    if machine.noise_kernels:
        designed = frequency_response(machine.noise_kernels[0], frequencies)
        designed = designed * np.linalg.norm(made) / np.linalg.norm(designed * given)
    power = np.abs(given) ** 2
    return np.asarray(
        designed + (made - designed * given) * given.conj() / (power + UNSHOWN**2 * power.max())
    )
